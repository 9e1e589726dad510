// Formats numbers, times and callers for the pages.

import { printable } from "../base/suggest.js";

export const figure = (number: number): string => number.toLocaleString("en");

export const counted = (count: number, noun: string): string => `${figure(count)} ${noun}${count === 1 ? "" : "s"}`;

export const duration = (ms: number): string =>
  ms < 1000 ? `${ms.toFixed(ms < 10 ? 1 : 0)} ms` : `${(ms / 1000).toFixed(1)} s`;

export const moment = (time: number | string): string =>
  new Date(time).toLocaleString(undefined, { dateStyle: "medium", timeStyle: "medium" });

export interface Who {
  displayName?: string;
  actor?: string;
  tenant?: string;
}

export function whoText({ displayName, actor, tenant }: Who): string {
  const id = `${actor === undefined ? "anonymous" : `id ${actor}`}${tenant === undefined ? "" : `, tenant ${tenant}`}`;
  return printable(displayName ? `${displayName} (${id})` : id);
}
