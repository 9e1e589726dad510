import { join } from "node:path";
import { tempFolder } from "./apps.js";

export const specFile = (spec, others = {}) =>
  join(tempFolder({ "spec.json": JSON.stringify(spec), ...others }), "spec.json");

export const inQuery = (name, type = "string", rest = {}) => ({ name, in: "query", schema: { type, ...rest } });

export const replying = (schema, type = "application/json") => ({
  responses: { 200: { content: { [type]: { schema } } } },
});

export const queryOf = ({ url }) => Object.fromEntries(new URL(url, "http://host").searchParams);

export const ITEMS = Array.from({ length: 25 }, (_, index) => ({ id: index + 1 }));

/** Ten items from a position on, as a server with a cap on its pages gives them. */
export function pageAt(position) {
  const start = Number(position ?? 0);
  return { items: ITEMS.slice(start, start + 10), next: start + 10 < ITEMS.length ? start + 10 : null };
}

export const walking = (call, input = "{}") =>
  `local ids = {} for item in each(${call}, ${input}) do ids[#ids + 1] = item.id end return ids`;

export const ALL_IDS = ITEMS.map(({ id }) => id);
