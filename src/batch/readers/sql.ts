import { identifier, identifierRule, queryableRule, rowsOf, type Queryable } from '../../database/client.js';
import { checkOptions, checkValue, is } from '../../support/options.js';
import { quote } from '../../support/text.js';
import { NonRetryableStepError } from '../failure.js';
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

interface ResultWithFields {
  readonly rows: readonly unknown[];
  readonly fields?: readonly { readonly name: string; readonly dataTypeID: number }[];
}

/** The OIDs of the types `date` and `timestamp`, and of their arrays. */
const ZONELESS = [1082, 1114, 1115, 1182];

/**
 * Selects dates and timestamps without a time zone again as text, because a driver would convert them to Dates in this
 * machine's time zone. Of two result columns with the same name, the driver keeps the later.
 */
const zonelessAsText = ({ fields = [] }: ResultWithFields) =>
  fields
    .filter(({ dataTypeID }) => ZONELESS.includes(dataTypeID))
    .map(({ name }) => `to_json(q.${identifier(name)}) AS ${identifier(name)}`);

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
  const invalidKey = (problem: string) =>
    new NonRetryableStepError(
      `The 'key' of sqlReader() ${problem}, so rows would be missed. Add a column that tells them apart.`,
    );

  return {
    async *pages({ position, size }, { db }) {
      const client = database ?? db;
      const nulls = `SELECT q.* ${from} WHERE ${columns.map((column) => `${column} IS NULL`).join(' OR ')} LIMIT 1`;
      const probe: ResultWithFields = await client.query(nulls, [...values]);
      if (probe.rows.length > 0) throw invalidKey('is null in some rows');
      const select = `SELECT ${['q.*', ...zonelessAsText(probe), keyText].join()} ${from}`;
      for (let last = position as string | undefined; ;) {
        const rows = await rowsOf<{ jmskit_key: string }>(
          client,
          `${select} ${last ? after : ''} ORDER BY ${columns.join()} LIMIT ${size + 1}`,
          [...values, ...(last ? (JSON.parse(last) as string[]) : [])],
        );
        const [next] = rows.splice(size);
        last = rows.at(-1)?.jmskit_key;
        if (last === undefined) return;
        if (last === next?.jmskit_key) throw invalidKey(`is ${quote(last)} in several rows`);
        yield { items: rows.map(({ jmskit_key, ...row }) => row as Row), position: last };
        if (next === undefined) return;
      }
    },
  };
}
