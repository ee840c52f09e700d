import { invalidArgument } from '../../support/errors.js';
import { isRecord } from '../../support/objects.js';
import { checkValue, is } from '../../support/options.js';
import { quote } from '../../support/text.js';

/** The names of an item's properties, or a function for each column. */
export type ColumnSelection<Item> =
  readonly (keyof Item & string)[] | Readonly<Record<string, (item: Item) => unknown>>;

export const selectionRule = is.rule(
  'an array of names, or an object of functions, with at least one',
  (value) =>
    (Array.isArray(value)
      ? value.every(is.name.test)
      : isRecord(value) && Object.values(value).every(is.function.test)) && Object.keys(value as object).length > 0,
);

export function accessorsOf<Item>(
  columns: ColumnSelection<Item> | undefined,
  call: string,
): [string, (item: Item) => unknown][] {
  checkValue(`The option 'columns' of ${call}`, columns, selectionRule);
  if (!Array.isArray(columns)) return Object.entries(columns as Record<string, (item: Item) => unknown>);
  return (columns as (keyof Item & string)[]).map((name) => [
    name,
    (item) => {
      const value = item[name];
      // Without this check, a misspelt property name would silently write nulls.
      if (value === undefined && !(name in Object(item)))
        throw invalidArgument(`An item has no property ${quote(name)}. Make it null if it may be absent.`);
      return value;
    },
  ]);
}
