import { type Fields, isRecord, stringifyJson } from "../base/json.js";
import { memo } from "../base/memo.js";
import { snakeCase } from "../base/names.js";
import type { GeneratedValues } from "../catalog/effects.js";
import type { Journal } from "./journal.js";

const MAX_SEARCHED_LENGTH = 100_000;

/** The values that databases generate in one attempt. The next attempt reuses them, or compares placeholders. */
export class Generated implements GeneratedValues {
  readonly timestamps = new Set<unknown>();
  latestKey: Fields | undefined;
  private readonly counts = new Map<string, number>();
  private readonly placeholders = new Map<string, unknown>();
  private readonly keyNames = new Map<string, Set<string>>();
  private readonly unindexed: { resource: string; index: number; key: Fields }[] = [];
  private readonly defaults: { resource: string; index: number; values: Fields }[] = [];

  constructor(private readonly journal: Journal) {}

  fromEarlierAttempt(resource: string, ahead: number): Fields | undefined {
    return this.journal.generatedFor(resource, (this.counts.get(resource) ?? 0) + ahead);
  }

  /** Without `values`, nothing is kept for the next attempt. */
  add(resource: string, key: Fields, values?: Fields): void {
    const index = this.counts.get(resource) ?? 0;
    this.counts.set(resource, index + 1);
    this.unindexed.push({ resource, index, key });
    this.latestKey = key;
    this.journal.keepGenerated(resource, index, values ? key : {});
    if (values) this.defaults.push({ resource, index, values });
  }

  addTimestamp(value: unknown): void {
    this.timestamps.add(value);
  }

  placeholder(resources: readonly string[], value: unknown): unknown {
    this.indexKeys();
    const found = (this.placeholders.size ? resources : []).map((each) =>
      this.placeholders.get(stringifyJson([each, value])),
    );
    return found.find(Boolean) ?? { is: value };
  }

  /**
   * An external call's input, with placeholders for new keys. Nothing declares what such an input means, so only a
   * value named for the resource counts, as `bill` or `bill_id`. If any other value changes, the person is asked again.
   */
  withPlaceholders(input: unknown, name = ""): unknown {
    if (Array.isArray(input)) return input.map((item) => this.withPlaceholders(item, name));
    if (isRecord(input))
      return Object.fromEntries(Object.entries(input).map(([key, item]) => [key, this.withPlaceholders(item, key)]));
    this.indexKeys();
    const named = [...this.keyNames].flatMap(([resource, fields]) => {
      const own = resource.slice(resource.indexOf(".") + 1);
      return [own, ...[...fields].map((field) => `${own}_${field}`)].includes(snakeCase(name)) ? resource : [];
    });
    return this.placeholder(named, input);
  }

  /** Keeps every default so far, for an action that may have read any of them. */
  keepAllDefaults(): void {
    for (const { resource, index, values } of this.defaults.splice(0))
      this.journal.keepGenerated(resource, index, values);
  }

  /** A default such as `now()` is generated again in each attempt, unless it appears in one of these inputs. */
  keepDefaultsIn(inputs: unknown[]): void {
    const passed = new Set<unknown>();
    const gather = (value: unknown): unknown =>
      typeof value === "object" && value ? Object.values(value).forEach(gather) : passed.add(value);
    gather(inputs);
    const text = stringifyJson(inputs);
    const isPassed = ([, value]: [string, unknown]) =>
      passed.has(value) || (typeof value === "string" && text.length < MAX_SEARCHED_LENGTH && text.includes(value));
    for (const { resource, index, values } of this.defaults)
      this.journal.keepGenerated(resource, index, Object.fromEntries(Object.entries(values).filter(isPassed)));
  }

  /** Done lazily, since most runs need no approval and so no placeholder. */
  private indexKeys(): void {
    for (const { resource, index, key } of this.unindexed.splice(0)) {
      for (const [field, value] of Object.entries(key)) {
        this.placeholders.set(stringifyJson([resource, value]), { new: [resource, index, field] });
        memo(this.keyNames, resource, () => new Set()).add(field);
      }
    }
  }
}
