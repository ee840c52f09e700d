/** A client of PostgreSQL, such as a `Pool` or a `Client` of `pg`, or PGlite. */
export interface Queryable {
  query(text: string, values?: unknown[]): Promise<{ readonly rows: readonly unknown[] }>;
}
