// Selects and completes the rows of sqlReader(), so that the driver's conversions lose nothing.
import { identifier } from '../../database/client.js';
import { isDate } from '../../support/built-ins.js';
import { isObject, setOwn } from '../../support/objects.js';
import { parseExactly } from '../exact-json.js';
import { JsonScalar, noteSourceText, noteSourceTextIn } from './source-text.js';
import { TYPE_ID, isJson, isOneOf, type Field } from './type-ids.js';

const isZoneless = isOneOf('date', 'timestamp', 'dateArray', 'timestampArray');
const isAlwaysExact = isOneOf(
  ...(['bool', 'bytea', 'int2', 'int4', 'int8', 'float4', 'float8', 'numeric'] as const),
  ...(['name', 'text', 'bpchar', 'varchar', 'uuid', 'date', 'timestamp'] as const),
);

/** `columns` go after `q.*` in the query. `complete` turns a row of that query into an item. */
export function exactRows(fields: readonly Field[]) {
  const isUnique = ({ name }: Field) => fields.filter((other) => other.name === name).length === 1;
  const noted = fields
    .filter((field) => !isAlwaysExact(field.dataTypeID) && isUnique(field))
    .map((field, index) => ({ ...field, alias: `jmskit_text_${index}` }));
  // A driver would convert these to Dates in this machine's time zone. Of two columns of one name, it keeps the later.
  const zoneless = fields.filter(({ dataTypeID }) => isZoneless(dataTypeID)).map(({ name }) => identifier(name));
  const names = [...new Set(fields.map(({ name }) => name))];
  return {
    columns: [
      ...zoneless.map((name) => `to_json(q.${name}) AS ${name}`),
      ...noted.map(({ name, alias }) => `q.${identifier(name)}::text AS ${alias}`),
    ],
    complete(selected: Record<string, unknown>): Record<string, unknown> {
      const row: Record<string, unknown> = {};
      // A client that does not describe its results gives no names.
      const own = names.length > 0 ? names : Object.keys(selected).filter((name) => !name.startsWith('jmskit_'));
      for (const name of own) setOwn(row, name, selected[name]);
      for (const { name, dataTypeID: typeId, alias } of noted) {
        const text = selected[alias];
        if (typeof text !== 'string') continue;
        const value = exactValue(row[name], text, typeId);
        setOwn(row, name, value);
        if (isObject(value)) noteSourceText(value, { text, typeId });
        else if (isJson(typeId)) noteSourceTextIn(row, name, { text, typeId });
      }
      return row;
    },
  };
}

/** The driver's value, unless a processor would see a wrong number or an invalid date in it. */
function exactValue(value: unknown, text: string, typeId: number): unknown {
  if (isDate(value) && Number.isNaN(value.getTime())) return text;
  if (typeId === TYPE_ID.numericArray) return exactNumbers(value, text);
  if (!isJson(typeId)) return value;
  if (value === null) return new JsonScalar(null);
  const exact = parseExactly(text, value);
  return typeof value === 'number' && typeof exact === 'string' ? new JsonScalar(exact) : exact;
}

/** pg reads an array of `numeric` as doubles. */
function exactNumbers(value: unknown, text: string): unknown {
  const json = text
    .replace(/^.*=/, '')
    .replace(/NaN|-?Infinity/g, '"$&"')
    .replaceAll('NULL', 'null')
    .replaceAll('{', '[')
    .replaceAll('}', ']');
  return parseExactly(json, value);
}
