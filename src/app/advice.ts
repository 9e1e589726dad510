// Explains to the engineer why a caller cannot use something, for `check` and the console.

import { isRecord } from "../base/json.js";
import { formatList } from "../base/suggest.js";
import type { Callable } from "../catalog/callable.js";
import { type Caller, referencesIn, resolveValue } from "../catalog/caller.js";
import { attributeOf } from "../catalog/rules.js";
import type { Settings } from "./config.js";

type SourceConfig = Settings["sources"][string];

function attributesIn(when: unknown): string[] {
  if (Array.isArray(when)) return when.flatMap(attributesIn);
  return Object.entries(isRecord(when) ? when : {}).flatMap(([key, test]) =>
    ["and", "or", "not"].includes(key) ? attributesIn(test) : [key],
  );
}

/** The caller's attributes that the settings refer to and this caller lacks. */
function lacking(setting: unknown, caller: Caller): string[] {
  if (typeof setting === "string")
    return referencesIn(setting).filter((each) => resolveValue(each, caller) === undefined);
  if (typeof setting !== "object" || setting === null) return [];
  return Object.entries(setting).flatMap(([key, value]) => {
    // These hold instances and schemas, and no settings.
    if (key === "sql" || key === "input" || key === "output") return [];
    if (key === "tenant" && typeof value === "string") return lacking("$tenant", caller);
    const missing = (key === "when" ? attributesIn(value) : []).filter(
      (name) => attributeOf(caller, name) === undefined,
    );
    return [...missing.map((name) => `$actor.${name}`), ...lacking(value, caller)];
  });
}

export const lackingOf = (sources: Record<string, SourceConfig | undefined>, caller: Caller): string[] => [
  ...new Set(Object.values(sources).flatMap((config) => lacking(config, caller))),
];

/** Why parts of a source are hidden from a caller. This is for the engineer, and scripts never see it. */
export function explainGaps(
  name: string,
  config: SourceConfig | undefined,
  callables: Callable[],
  caller: Caller,
): string[] {
  const resources = config && "sql" in config ? Object.entries(config.resources ?? {}) : [];
  const hidden = resources
    .filter(([each]) => !callables.some(({ path }) => path.startsWith(`${name}.${each}.`)))
    .map(([each, resource]) => {
      const hasRules = resource?.allow ?? (config && "allow" in config && config.allow);
      return `${name}.${each} is hidden: ${hasRules ? "no rule matches this caller" : "it has no `allow`"}.`;
    });
  const lacks = lackingOf({ config }, caller);
  return [...hidden, ...(lacks.length ? [`The settings name ${formatList(lacks)}, which this caller lacks.`] : [])];
}
