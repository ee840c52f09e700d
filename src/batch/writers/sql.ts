import { identifier, identifierRule } from '../../database/client.js';
import { invalidArgument } from '../../support/errors.js';
import { checkOptions, checkValue } from '../../support/options.js';
import { quote } from '../../support/text.js';
import { columnsRule } from '../readers/sql.js';
import { columnValue } from '../sql/column-values.js';
import { prepareInsert, type Insert } from '../sql/insert-statement.js';
import { sourceTextIn, sourceTextOf } from '../sql/source-text.js';
import type { Writer } from '../steps/api.js';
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
  const columns = accessors.map(([name, read]) => ({ name, read }));
  /** The statement is built once for each execution, because the table may change between them. */
  let prepared: { readonly executionId: string; readonly insert: Insert<(typeof columns)[number]> } | undefined;

  return {
    async write(items, _, { db, executionId }) {
      if (prepared === undefined || prepared.executionId !== executionId)
        prepared = { executionId, insert: await prepareInsert(db, target, columns, keys) };
      const { insert } = prepared;
      const rows = items.map((item) => {
        const row: Record<string, unknown> = {};
        for (const { name, read, alias, typeId } of insert.columns) {
          const value = read(item);
          row[alias] = columnValue(value, typeId, sourceTextOf(value) ?? sourceTextIn(item, name, value));
        }
        return row;
      });
      await db.query(insert.text, [JSON.stringify(rows)]);
    },
  };
}
