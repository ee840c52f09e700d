import { surviveIdleErrors } from '../../database/application-database.js';
import { identifier, identifierRule, queryableRule, rowsOf, type Queryable } from '../../database/client.js';
import { checkOptions, checkValue, is } from '../../support/options.js';
import { quote } from '../../support/text.js';
import { NonRetryableStepError } from '../failure.js';
import { exactRows } from '../sql/exact-rows.js';
import type { ResultWithFields } from '../sql/type-ids.js';
import type { Reader } from '../steps/api.js';

export interface SqlReaderOptions {
  /**
   * The columns of the result that order it. Together they have to be unique and never null, and should have an index.
   */
  readonly key: string | readonly string[];
  /** The values of `$1`, `$2` and so on in the query. */
  readonly values?: readonly unknown[];
  /** Another PostgreSQL database. Default: the repository's. */
  readonly database?: Queryable;
}

/**
 * Sets the forms of output that drivers can read and that lose no digit, until the statement's end. The count makes
 * that happen after the application's query has run with the session's own settings.
 */
const WITH_STANDARD_OUTPUT = `(SELECT set_config('DateStyle', 'ISO', true) || set_config('IntervalStyle', 'postgres', true)
  || set_config('extra_float_digits', '3', true) || count FROM (SELECT count(*) FROM jmskit_page) c) IS NOT NULL`;

interface KeyedRow extends Record<string, unknown> {
  readonly jmskit_key: string;
  /** Rows whose keys the database takes as equal, such as 2.0 and 2.00, have the same rank. */
  readonly jmskit_rank: number;
}

export const columnsRule = is.rule(
  'the name of a column, or an array of them',
  (value) => [value].flat().length > 0 && [value].flat().every(identifierRule.test),
);

/** Reads the result of a query a page at a time. Each page starts after the last key of the previous page. */
export function sqlReader<Row = Record<string, unknown>>(query: string, options: SqlReaderOptions): Reader<Row> {
  checkValue('The query of sqlReader()', query, is.string);
  checkOptions('sqlReader()', options, {
    key: columnsRule,
    values: is.rule('an array', Array.isArray),
    database: queryableRule,
  });
  checkValue("The option 'key' of sqlReader()", (options as Partial<SqlReaderOptions> | undefined)?.key, columnsRule);
  const { key, values = [], database } = options;
  const columns = [key].flat().map((name) => `q.${identifier(name)}`);
  const from = `FROM (${query.trimEnd().replace(/;$/, '')}\n) q`;
  const after = `WHERE (${columns.join()}) > (${columns.map((_, index) => `$${values.length + index + 1}`).join()})`;
  // The key is read as text, because a timestamp is more precise than a Date.
  const keyText = `json_build_array(${columns.map((column) => `${column}::text`).join()})::text AS jmskit_key`;
  const order = `ORDER BY ${columns.join()}`;
  const rank = `(rank() OVER (${order}))::integer AS jmskit_rank`;
  const invalidKey = (problem: string) =>
    new NonRetryableStepError(
      `The 'key' of sqlReader() ${problem}, so rows would be missed. Add a column that tells them apart.`,
    );

  return {
    async *pages({ position, size }, { db }) {
      surviveIdleErrors(database);
      const client = database ?? db;
      const nulls = `SELECT q.* ${from} WHERE ${columns.map((column) => `${column} IS NULL`).join(' OR ')} LIMIT 1`;
      const probe: ResultWithFields = await client.query(nulls, [...values]);
      if (probe.rows.length > 0) throw invalidKey('is null in some rows');
      const exact = exactRows(probe.fields ?? []);
      const select = `SELECT ${['q.*', ...exact.columns, keyText, rank].join()}`;
      for (let last = position as string | undefined; ;) {
        const page = `SELECT q.* ${from} ${last ? after : ''} ${order} LIMIT ${size + 1}`;
        const rows = await rowsOf<KeyedRow>(
          client,
          `WITH jmskit_page AS MATERIALIZED (${page}) ${select} FROM jmskit_page q WHERE ${WITH_STANDARD_OUTPUT} ${order}`,
          [...values, ...(last ? (JSON.parse(last) as string[]) : [])],
        );
        const [next] = rows.splice(size);
        const final = rows.at(-1);
        if (final === undefined) return;
        last = final.jmskit_key;
        if (final.jmskit_rank === next?.jmskit_rank) throw invalidKey(`is ${quote(last)} in several rows`);
        yield { items: rows.map((row) => exact.complete(row) as Row), position: last };
        if (next === undefined) return;
      }
    },
  };
}
