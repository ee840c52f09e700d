import { identifier, rowsOf, type Queryable } from '../../database/client.js';
import { quote } from '../../support/text.js';
import { NonRetryableStepError } from '../failure.js';
import { isJson, type ResultWithFields } from './type-ids.js';

export interface Insert<Column> {
  /** Its parameter is a JSON array of rows. A row has each value under its column's `alias`. */
  readonly text: string;
  readonly columns: readonly (Column & { readonly alias: string; readonly typeId: number })[];
}

interface Named {
  readonly name: string;
}

/** Builds the statement for a table's own column types, with which PostgreSQL then parses the values. */
export async function prepareInsert<Column extends Named>(
  db: Queryable,
  table: string,
  given: readonly Column[],
  keys: readonly string[],
): Promise<Insert<Column>> {
  const columns = await describeColumns(db, table, given);
  const names = columns.map(({ name }) => name);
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
    columns,
  };
}

/** Neither query reads the table, so the right to insert is enough. */
async function describeColumns<Column extends Named>(db: Queryable, table: string, given: readonly Column[]) {
  const declared = await rowsOf<{ name: string; type: string }>(
    db,
    `SELECT attname AS name, format_type(atttypid, atttypmod) AS type FROM pg_attribute
     WHERE attrelid = $1::text::regclass AND attnum > 0 AND NOT attisdropped`,
    [table],
  );
  const columns = given.map((column, index) => {
    const type = declared.find(({ name }) => name === column.name)?.type;
    if (type === undefined) throw new NonRetryableStepError(`The table ${table} has no column ${quote(column.name)}.`);
    return { ...column, alias: `c${index}`, type };
  });
  const nulls = columns.map(({ type }) => `NULL::${type}`);
  const { fields = [] }: ResultWithFields = await db.query(`SELECT ${nulls.join()} WHERE false`);
  return columns.map((column, index) => ({ ...column, typeId: fields[index]?.dataTypeID ?? 0 }));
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
