// Converts JavaScript values to the JSON from which PostgreSQL reads the columns of sqlWriter().
import { isBytes, isDate } from '../../support/built-ins.js';
import { isObject, isRecord } from '../../support/objects.js';
import { toPlainJson } from '../stored-json.js';
import { withMicroseconds, type SourceText } from './source-text.js';
import { isJson, isOneOf } from './type-ids.js';

const INTERVAL_UNITS = ['years', 'months', 'days', 'hours', 'minutes', 'seconds', 'milliseconds'];

const isFloat = isOneOf('float4', 'float8');
const isInterval = isOneOf('interval', 'intervalArray');
const isGeometric = isOneOf('point', 'pointArray', 'circle', 'circleArray');
const isTypedArray = isOneOf('byteaArray', 'timestamptzArray', 'intervalArray', 'pointArray', 'circleArray');

/** A JSON column gets its JSON as a string, because JSON's `null` would otherwise become SQL's. */
export function columnValue(value: unknown, typeId: number, source: SourceText | undefined): unknown {
  if (source !== undefined && (source.typeId === typeId || (isJson(source.typeId) && isJson(typeId))))
    return source.text;
  if (value === null || value === undefined) return null;
  if (isJson(typeId)) return JSON.stringify(plainValue(value));
  if (Array.isArray(value) && isTypedArray(typeId)) return value.map((each) => columnValue(each, typeId, undefined));
  if (Object.is(value, -0) && isFloat(typeId)) return '-0';
  if (isRecord(value) && isInterval(typeId)) return intervalText(value);
  if (isRecord(value) && isGeometric(typeId)) return geometryText(value);
  return plainValue(value);
}

function plainValue(value: unknown): unknown {
  if (typeof value === 'bigint' || (typeof value === 'number' && !Number.isFinite(value))) return String(value);
  if (!isObject(value)) return value;
  if (isBytes(value)) return `\\x${Buffer.from(value).toString('hex')}`;
  if (isDate(value)) return timestampText(value);
  return JSON.parse(toPlainJson(value));
}

/** `toISOString()` throws for an invalid date, and writes years before 1 and after 9999 as PostgreSQL does not. */
function timestampText(date: Date): string {
  const year = date.getUTCFullYear();
  const afterYear = withMicroseconds(date.toISOString(), date).replace(/^[-+]?\d+/, '');
  const padded = (number: number) => String(number).padStart(4, '0');
  return year > 0 ? `${padded(year)}${afterYear}` : `${padded(1 - year)}${afterYear} BC`;
}

/** PostgreSQL would take the JSON of `{ days: 30 }` for 30 seconds. It refuses a unit that it does not know. */
function intervalText(interval: Record<string, unknown>): string {
  if (typeof interval.toJSON === 'function' && !INTERVAL_UNITS.some((unit) => unit in interval))
    return String(plainValue(interval));
  const parts = Object.entries(interval).map(([unit, count]) => `${String(count).replace(/^(?!-)/, '+')} ${unit}`);
  return parts.join(' ') || '0';
}

function geometryText({ x, y, radius }: Record<string, unknown>): string {
  const point = `(${String(x)},${String(y)})`;
  return radius === undefined ? point : `<${point},${JSON.stringify(radius)}>`;
}
