/** What tells a `pg.Pool` apart. It is a structural type, so that the application's own copy of `pg` fits. */
export interface PgPool {
  connect(): Promise<unknown>;
  readonly totalCount: number;
  readonly options: { max?: number };
}

export const isPgPool = (value: unknown): value is PgPool =>
  typeof value === "object" &&
  value !== null &&
  ["connect", "totalCount", "options", "Client"].every((key) => key in value);
