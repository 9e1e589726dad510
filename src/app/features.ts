// What a caller has: the features of their callables, and the helpers that the settings leave in place.

import type { Caller } from "../catalog/caller.js";
import type { Catalog } from "../catalog/catalog.js";
import type { Features } from "../catalog/features.js";
import type { Settings } from "./config.js";

/** Whether this global of a script is Tidelock's helper, and not the operator's source or value. */
const isHelper = ({ sources, globals }: Settings, name: string): boolean =>
  !Object.hasOwn(sources, name) && !Object.hasOwn(globals, name);

export const hasFiles = (settings: Settings): boolean => settings.limits.fileBytes > 0 && isHelper(settings, "file");

/** Without a caller, all that any caller could have. */
export function featuresOf({ settings, catalog }: { settings: Settings; catalog: Catalog }, caller?: Caller): Features {
  const features = catalog.features(caller && { ...caller, readOnly: caller.readOnly || settings.readOnly });
  for (const name of ["query", "csv", "base64"] as const) if (isHelper(settings, name)) features.add(name);
  if (!isHelper(settings, "raw")) features.delete("raw");
  if (hasFiles(settings)) features.add("files");
  if (settings.modules) features.add("modules");
  return features;
}
