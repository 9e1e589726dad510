import { type Fields, isRecord, setOwn, stringifyJson } from "../base/json.js";
import { memo } from "../base/memo.js";
import { snakeCase } from "../base/names.js";
import type { GeneratedValues } from "../catalog/effects.js";
import type { Journal } from "./journal.js";

const callOf = (resource: string) => `${resource}.create`;

/** The values that databases generate in one attempt. The next attempt gets the same ones, or ones that stand for them. */
export class Generated implements GeneratedValues {
  /** The key of the latest create. */
  latest: Fields | undefined;
  private readonly counts = new Map<string, number>();
  private readonly standIns = new Map<string, unknown>();
  private readonly keyNames = new Map<string, Set<string>>();
  private readonly unindexed: { resource: string; place: number; key: Fields }[] = [];
  private readonly defaults: { kept: Fields; values: Fields }[] = [];

  constructor(private readonly journal: Journal) {}

  fromEarlierAttempt(resource: string, ahead: number): Fields | undefined {
    return this.journal.keys[callOf(resource)]?.[(this.counts.get(resource) ?? 0) + ahead];
  }

  add(resource: string, key: Fields, defaults: Fields): void {
    const place = this.counts.get(resource) ?? 0;
    const kept = { ...this.fromEarlierAttempt(resource, 0), ...key };
    const earlier = this.journal.keys[callOf(resource)] ?? [];
    earlier[place] = kept;
    this.journal.keys[callOf(resource)] = earlier;
    this.counts.set(resource, place + 1);
    this.latest = key;
    this.defaults.push({ kept, values: defaults });
    this.unindexed.push({ resource, place, key });
  }

  /** Put off, since most runs ask nobody and so never need a stand-in. */
  private index(): void {
    for (const { resource, place, key } of this.unindexed.splice(0)) {
      for (const [field, value] of Object.entries(key)) {
        this.standIns.set(stringifyJson([resource, value]), { new: [resource, place, field] });
        memo(this.keyNames, resource, () => new Set()).add(field);
      }
    }
  }

  placeholder(resources: readonly string[], value: unknown): unknown {
    this.index();
    for (const resource of this.standIns.size ? resources : []) {
      const standIn = this.standIns.get(stringifyJson([resource, value]));
      if (standIn) return standIn;
    }
    return { is: value };
  }

  /**
   * An outside call's input, with stand-ins for new keys. Nothing declares what such an input means, so only one that
   * bears the resource's own name counts, as `bill` or `bill_id`. Any other that changes is asked about again.
   */
  standInsFor(input: unknown, name = ""): unknown {
    if (Array.isArray(input)) return input.map((item) => this.standInsFor(item, name));
    if (isRecord(input))
      return Object.fromEntries(Object.entries(input).map(([key, item]) => [key, this.standInsFor(item, key)]));
    this.index();
    const named = [...this.keyNames].filter(([resource, fields]) => {
      const own = resource.slice(resource.indexOf(".") + 1);
      return [own, ...[...fields].map((field) => `${own}_${field}`)].includes(snakeCase(name));
    });
    return this.placeholder(
      named.map(([resource]) => resource),
      input,
    );
  }

  /** A default such as `now()` is made anew in each attempt, unless the script has passed it on in one of these inputs. */
  keepPassedOn(inputs: unknown[]): void {
    const passed = new Set<unknown>();
    const gather = (value: unknown): unknown =>
      typeof value === "object" && value ? Object.values(value).forEach(gather) : passed.add(value);
    gather(inputs);
    const text = stringifyJson(inputs);
    const isPassed = (value: unknown) =>
      passed.has(value) || (typeof value === "string" && text.length < MAX_SEARCHED_LENGTH && text.includes(value));
    for (const { kept, values } of this.defaults)
      for (const [field, value] of Object.entries(values)) if (isPassed(value)) setOwn(kept, field, value);
  }
}

const MAX_SEARCHED_LENGTH = 100_000;
