import { ConfigError } from "../../base/errors.js";
import { memo } from "../../base/memo.js";
import { quote } from "../../base/suggest.js";
import type { Resource } from "./model.js";

/** Remembers which column each field's name first meant, so that no reload moves a setting to another column. */
export class FieldBindings {
  private readonly columns = new Map<string, string>();

  /** Throws a `ConfigError` if a name that the settings use now means another column, though the first still exists. */
  assertUnmoved({ name: resource, fields, table }: Resource, settings: unknown, configPath: string): void {
    for (const { name, column } of fields.values()) {
      const first = memo(this.columns, JSON.stringify([resource, name]), () => column.name);
      if (first === column.name || !table.columns.some((each) => each.name === first)) continue;
      if (JSON.stringify(settings ?? {}).includes(JSON.stringify(name)))
        throw new ConfigError(
          `${configPath}: ${quote(name)} meant the column ${JSON.stringify(first)}, and now ${JSON.stringify(column.name)} has that name. Write the column's own name in the settings, and restart.`,
        );
    }
  }
}
