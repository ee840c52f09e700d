import { identifier, rowsOf, type Queryable } from '../../database/client.js';
import { quote } from '../../support/text.js';
import { NonRetryableStepError } from '../failure.js';
import { isJson, type ResultWithFields } from './type-ids.js';

export interface Insert {
  /** Its parameter is a JSON array of rows. A row has its values under `c0`, `c1` and so on. */
  readonly text: string;
  readonly typeIds: readonly number[];
}

/** Builds the statement for a table's own column types, with which PostgreSQL then parses the values. */
export async function prepareInsert(
  db: Queryable,
  table: string,
  names: readonly string[],
  keys: readonly string[],
): Promise<Insert> {
  const columns = await describeColumns(db, table, names);
  const definitions = columns.map(({ alias, type, typeId }) => `${alias} ${isJson(typeId) ? 'text' : type}`);
  const aliases = columns.map(({ alias }) => alias).join();
  const values = columns.map(
    ({ alias, type, typeId }) => `${isJson(typeId) ? `${alias}::${type}` : alias} AS ${alias}`,
  );
  const rows = `SELECT ${values.join()}, ordinality
    FROM ROWS FROM (json_to_recordset($1::text::json) AS (${definitions.join()})) WITH ORDINALITY`;
  const keyAliases = columns.filter(({ name }) => keys.includes(name)).map(({ alias }) => alias);
  const source = keys.length === 0 ? `(${rows}) r` : lastForEachKey(rows, keyAliases);
  return {
    text: `INSERT INTO ${table} (${names.map(identifier).join()}) SELECT ${aliases} FROM ${source} ${onConflict(names, keys)}`,
    typeIds: columns.map(({ typeId }) => typeId),
  };
}

/** Neither query reads the table, so the right to insert is enough. */
async function describeColumns(db: Queryable, table: string, names: readonly string[]) {
  const declared = await rowsOf<{ name: string; type: string }>(
    db,
    `SELECT attname AS name, format_type(atttypid, atttypmod) AS type FROM pg_attribute
     WHERE attrelid = $1::text::regclass AND attnum > 0 AND NOT attisdropped`,
    [table],
  );
  const typeOf = (name: string) => {
    const type = declared.find((column) => column.name === name)?.type;
    if (type === undefined) throw new NonRetryableStepError(`The table ${table} has no column ${quote(name)}.`);
    return type;
  };
  const nulls = names.map((name) => `NULL::${typeOf(name)}`);
  const { fields = [] }: ResultWithFields = await db.query(`SELECT ${nulls.join()} WHERE false`);
  return names.map((name, index) => ({
    name,
    alias: `c${index}`,
    type: typeOf(name),
    typeId: fields[index]?.dataTypeID ?? 0,
  }));
}

/** One statement may not update a row twice. A row with a null in its key conflicts with no other. */
function lastForEachKey(rows: string, keys: readonly string[]): string {
  const numbered = `SELECT *, row_number() OVER (PARTITION BY ${keys.join()} ORDER BY ordinality DESC) AS age FROM (${rows}) r`;
  return `(${numbered}) n WHERE age = 1 OR num_nulls(${keys.join()}) > 0 ORDER BY ordinality`;
}

function onConflict(names: readonly string[], keys: readonly string[]): string {
  if (keys.length === 0) return '';
  const changes = names
    .filter((name) => !keys.includes(name))
    .map((name) => `${identifier(name)} = excluded.${identifier(name)}`);
  return `ON CONFLICT (${keys.map(identifier).join()}) DO ${changes.length > 0 ? `UPDATE SET ${changes.join()}` : 'NOTHING'}`;
}
