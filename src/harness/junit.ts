import { printable } from "../base/suggest.js";
import type { Report, ScenarioReport } from "./runner.js";

const escaped = (text: string) =>
  printable(text.toWellFormed()).replace(/[<>&"'\ufffe\uffff]/g, (character) =>
    character > "\u00ff" ? "?" : `&#${character.charCodeAt(0)};`,
  );

function testCase({ name, file = "scenarios", failures, calls, tokens, durationMs }: ScenarioReport): string {
  const failure = failures.length
    ? `<failure message="${escaped(failures[0] ?? "")}">${escaped(failures.join("\n"))}</failure>`
    : "";
  const properties = `<properties><property name="calls" value="${calls}"/><property name="tokens" value="${tokens}"/></properties>`;
  return `    <testcase name="${escaped(name)}" classname="${escaped(file)}" time="${durationMs / 1000}">${properties}${failure}</testcase>`;
}

/** Formats a report as JUnit XML, for a CI server. */
export function toJUnit({ scenarios, failed }: Report): string {
  const totals = `tests="${scenarios.length}" failures="${failed}" time="${scenarios.reduce((sum, each) => sum + each.durationMs, 0) / 1000}"`;
  const suite = [`  <testsuite name="tidelock" ${totals}>`, ...scenarios.map(testCase), "  </testsuite>"];
  return ['<?xml version="1.0" encoding="UTF-8"?>', `<testsuites ${totals}>`, ...suite, "</testsuites>", ""].join("\n");
}
