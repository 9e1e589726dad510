// What a caller has, which decides what the tools' descriptions and the topics mention.

import type { Settings } from "./config.js";

/** Whether this global of a script is Tidelock's helper, and not the operator's source or value. */
export const isHelper = ({ sources, globals }: Settings, name: string): boolean =>
  !Object.hasOwn(sources, name) && !Object.hasOwn(globals, name);

export const hasFiles = (settings: Settings): boolean => settings.limits.fileBytes > 0 && isHelper(settings, "file");
