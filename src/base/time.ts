// Parses and formats ISO dates and instants, to the microsecond.

export const DAY_MS = 86_400_000;

/** A parsed date or instant. Its keys are part of stored approval fingerprints, so they must not be renamed. */
export interface Moment {
  /** Milliseconds since 1970, UTC. */
  ms: number;
  /** Up to three more digits of the second, after the milliseconds. */
  finer?: string;
  dateOnly?: boolean;
  /** The text had a time of day but no zone. */
  isZoneless?: boolean;
  /** The database's text for a time outside the years 1 to 9999, such as `infinity`. */
  beyond?: string;
}

/** The clock readings of one step of a script, as pairs of a time and how often it was read. */
export interface ClockReadings {
  /** The recorded readings that the step has not replayed yet. */
  unreplayed: number[];
  fresh: number[];
}

const ISO_FORMAT =
  /^(\d{4})-(\d\d)-(\d\d)(?:[T ](\d\d):(\d\d)(?::(\d\d)(?:\.(\d+))?)? ?(Z|UTC|([+-])(\d\d)(?::?(\d\d))?(?::(\d\d))?(?: (?!BC)[A-Z\d+-]{1,6})?(?: m=\S+)?)?)?$/i;

/** Parses an ISO date or instant, also in Go's format. One without a zone is UTC. */
export function parseMoment(text: string): Moment | undefined {
  const parts = ISO_FORMAT.exec(text);
  if (!parts) return undefined;
  const part = (index: number) => Number(parts[index] ?? 0);
  const date = new Date(0);
  date.setUTCFullYear(part(1), part(2) - 1, part(3));
  if (date.getUTCMonth() !== part(2) - 1 || part(4) > 23 || part(5) > 59 || part(6) > 59) return undefined;
  const fraction = (parts[7] ?? "").padEnd(3, "0");
  const zone = (parts[9] === "-" ? -1 : 1) * (part(10) * 3600 + part(11) * 60 + part(12));
  const seconds = part(4) * 3600 + part(5) * 60 + part(6) - zone;
  return {
    ms: date.getTime() + seconds * 1000 + Number(fraction.slice(0, 3)),
    finer: fraction.slice(3, 6).replace(/0+$/, ""),
    dateOnly: parts[4] === undefined,
    isZoneless: parts[4] !== undefined && parts[8] === undefined,
  };
}

export const formatDate = (ms: number): string => new Date(ms).toISOString().slice(0, -14);

export function formatInstant({ ms, finer }: Moment): string {
  const text = new Date(ms).toISOString();
  return finer ? `${text.slice(0, -1)}${finer}Z` : text.replace(".000Z", "Z");
}
