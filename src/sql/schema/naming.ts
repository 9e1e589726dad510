// Names the tables of a database or the columns of a table, and finds the one that a setting means.

import { distinctNames, formerSnakeCase, NameMap, snakeCase } from "../../base/names.js";
import { quote } from "../../base/suggest.js";
import type { Column } from "./tables.js";

/** Several names in the database can give the same snake_case name, which is then numbered: `price`, `price_2`. */
export class Naming<T> {
  readonly names: Map<T, string>;
  private readonly formerNames: Map<T, string>;

  constructor(
    private readonly items: readonly T[],
    private readonly databaseName: (item: T) => string,
  ) {
    this.names = distinctNames(items, databaseName);
    this.formerNames = distinctNames(items, databaseName, (item) => formerSnakeCase(databaseName(item)));
  }

  nameOf(item: T): string {
    return this.names.get(item) ?? "";
  }

  formerNameOf(item: T): string | undefined {
    const former = this.formerNames.get(item);
    return former === this.nameOf(item) ? undefined : former;
  }

  /** The item with this name, else with this name in the database, else with this former name. */
  find(key: string): T | undefined {
    const { items } = this;
    return (
      items.find((item) => this.nameOf(item) === key) ??
      items.find((item) => this.databaseName(item) === key) ??
      items.find((item) => this.formerNames.get(item) === key)
    );
  }

  /**
   * Why a setting's key may have meant another item when it was written: adding one to those that share a name
   * renumbers them. A key is certain if it is the name in the database, if all that share the name are `listed`, or if
   * its number is the highest, since an added one would have made a higher.
   */
  ambiguityOf(key: string, listed: readonly string[] = []): string | undefined {
    const item = this.find(key);
    if (!item || this.databaseName(item) === key) return undefined;
    const spell = this.nameOf(item) === key ? snakeCase : formerSnakeCase;
    const shared = spell(this.databaseName(item));
    const rivals = this.items.filter((each) => spell(this.databaseName(each)) === shared);
    const isListed = (rival: T) => listed.some((each) => this.find(each) === rival);
    if (rivals.length < 2 || key === `${shared}_${rivals.length}` || rivals.every(isListed)) return undefined;
    const choices = rivals.map((rival) => JSON.stringify(this.databaseName(rival))).join(" or ");
    return `${quote(key)} is ambiguous, since several names in the database become ${quote(shared)}. Write ${choices}.`;
  }
}

/** A table's fields, which settings may also name by their columns. */
export class FieldMap<Field extends { formerName?: string }> extends NameMap<Field> {
  /** `listed` are the keys of the resource's `fields` setting. */
  constructor(
    private readonly naming: Naming<Column>,
    private readonly listed: readonly string[],
  ) {
    super();
  }

  /** The field that a setting names. Throws what `fail` makes if that is not certain. */
  forSetting(key: string, fail: (message: string) => Error): Field | undefined {
    const ambiguity = this.naming.ambiguityOf(key, this.listed);
    if (ambiguity) throw fail(ambiguity);
    const column = this.naming.find(key);
    return column && this.get(this.naming.nameOf(column));
  }
}

/** Whether a field's name drops more of its column's than the case and the separators, as `price_2` does of `Price (€)`. */
export const hidesOriginal = ({ name, column }: { name: string; column: Column }): boolean =>
  column.name.toLowerCase().replace(/[\s_-]/g, "") !== name.replaceAll("_", "");
