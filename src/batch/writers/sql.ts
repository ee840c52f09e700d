import { identifier, identifierRule } from '../../database/client.js';
import { isBytes, isDate } from '../../support/built-ins.js';
import { invalidArgument } from '../../support/errors.js';
import { isObject, setOwn } from '../../support/objects.js';
import { checkOptions, checkValue } from '../../support/options.js';
import { quote } from '../../support/text.js';
import { columnsRule } from '../readers/sql.js';
import type { Writer } from '../steps/api.js';
import { toPlainJson } from '../stored-json.js';
import { accessorsOf, selectionRule, type ColumnSelection } from './columns.js';

export interface SqlWriterOptions<Item> {
  /** The properties that go to columns of the same names, or a function for each column. */
  readonly columns: ColumnSelection<Item>;
  /** The schema of the table. Default: the search path. */
  readonly schema?: string;
  /** The columns of a unique index. A row that already exists is updated. By default, an existing row is an error. */
  readonly upsertBy?: string | readonly string[];
}

/**
 * Inserts each chunk into a table of the repository's database, with one statement, in the transaction of its
 * checkpoint.
 */
export function sqlWriter<Item>(table: string, options: SqlWriterOptions<NoInfer<Item>>): Writer<Item> {
  checkValue('The table of sqlWriter()', table, identifierRule);
  checkOptions('sqlWriter()', options, { columns: selectionRule, schema: identifierRule, upsertBy: columnsRule });
  const accessors = accessorsOf((options as Partial<typeof options> | undefined)?.columns, 'sqlWriter()');
  const names = accessors.map(([name]) => name);
  const keys = [options.upsertBy ?? []].flat();
  checkValue('The columns of sqlWriter()', names, columnsRule);
  const unknownKey = keys.find((key) => !names.includes(key));
  if (unknownKey !== undefined)
    throw invalidArgument(`'upsertBy' names ${quote(unknownKey)}, which is not among the 'columns'.`);

  const target = [options.schema, table].flatMap((name) => (name === undefined ? [] : [identifier(name)])).join('.');
  const list = names.map(identifier).join();
  // PostgreSQL parses the values with the table's own column types, so a decimal keeps every digit.
  const insert = `INSERT INTO ${target} (${list}) SELECT ${list} FROM json_populate_recordset(NULL::${target}, $1::text::json) ${onConflict(names, keys)}`;

  return {
    async write(items, _, { db }) {
      let rows = items.map((item) => {
        const row: Record<string, unknown> = {};
        for (const [name, valueOf] of accessors) setOwn(row, name, asJson(valueOf(item)));
        return row;
      });
      // One statement may not update a row twice, so only the last item for each key is kept.
      if (keys.length > 0) rows = [...new Map(rows.map((row) => [keyOf(row, keys), row])).values()];
      await db.query(insert, [JSON.stringify(rows)]);
    },
  };
}

function onConflict(names: readonly string[], keys: readonly string[]): string {
  if (keys.length === 0) return '';
  const changes = names
    .filter((name) => !keys.includes(name))
    .map((name) => `${identifier(name)} = excluded.${identifier(name)}`);
  return `ON CONFLICT (${keys.map(identifier).join()}) DO ${changes.length > 0 ? `UPDATE SET ${changes.join()}` : 'NOTHING'}`;
}

/** Returns a row's conflict key. A row with a null in its key conflicts with no other, so the row itself is its key. */
const keyOf = (row: Record<string, unknown>, keys: readonly string[]) =>
  keys.some((key) => row[key] === undefined || row[key] === null) ? row : JSON.stringify(keys.map((key) => row[key]));

function asJson(value: unknown): unknown {
  if (typeof value === 'bigint' || (typeof value === 'number' && !Number.isFinite(value))) return String(value);
  if (!isObject(value)) return value;
  if (isBytes(value)) return `\\x${Buffer.from(value).toString('hex')}`;
  // `toISOString()` throws for an invalid date, which `JSON.stringify()` would turn into null.
  if (isDate(value)) return value.toISOString();
  return JSON.parse(toPlainJson(value));
}
