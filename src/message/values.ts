import { isBytes } from '../support/built-ins.js';
import { invalidArgument } from '../support/errors.js';
import { getOwn, setOwn } from '../support/objects.js';
import { describeValue, quote } from '../support/text.js';

/** The value of a property. A Java long is a number where that is exact, and a bigint otherwise. */
export type PropertyValue = string | number | bigint | boolean | null;

/** A value in a map or stream message. */
export type BodyValue = PropertyValue | Uint8Array;

export type JavaType = 'byte' | 'short' | 'int' | 'long' | 'float' | 'double' | 'char';

/** A Java type, or `protocol:name` for a type that only one transport knows and the others ignore. */
export type WireType = JavaType | `${string}:${string}`;

/** Wire types by property name, map key or stream index. */
export type WireTypeTable = Readonly<Record<string, WireType>>;

/** A value together with the Java type that it is sent as. `asInt()`, `asDouble()` and the like create one. */
export class TypedValue {
  constructor(
    readonly type: JavaType,
    readonly value: number | bigint | string,
  ) {}
}

const isSignedInteger = (value: unknown, bits: number): boolean =>
  typeof value === 'number' && Number.isInteger(value) && value >= -(2 ** (bits - 1)) && value < 2 ** (bits - 1);

const FITS: Readonly<Record<JavaType, (value: unknown) => boolean>> = {
  byte: (value) => isSignedInteger(value, 8),
  short: (value) => isSignedInteger(value, 16),
  int: (value) => isSignedInteger(value, 32),
  long: (value) => (typeof value === 'bigint' ? BigInt.asIntN(64, value) === value : Number.isSafeInteger(value)),
  float: (value) => typeof value === 'number' && Object.is(Math.fround(value), value),
  double: (value) => typeof value === 'number',
  char: (value) => typeof value === 'string' && value.length === 1 && value.isWellFormed(),
};

function typed(type: JavaType, value: number | bigint | string): TypedValue {
  if (!FITS[type](value)) throw invalidArgument(`A Java ${type} cannot hold ${describeValue(value)}.`);
  return new TypedValue(type, value);
}

/** Sends a number as a Java byte. */
export const asByte = (value: number): TypedValue => typed('byte', value);
/** Sends a number as a Java short. */
export const asShort = (value: number): TypedValue => typed('short', value);
/** Sends a number as a Java int, and refuses one that does not fit. */
export const asInt = (value: number): TypedValue => typed('int', value);
/** Sends a number as a Java long. */
export const asLong = (value: number | bigint): TypedValue => typed('long', value);
/** Sends a number as a Java double, even a whole one. */
export const asDouble = (value: number): TypedValue => typed('double', value);
/** Sends one character of a map or stream message as a Java char. */
export const asChar = (value: string): TypedValue => typed('char', value);

/** Sends a number as a Java float, rounded to that precision. */
export function asFloat(value: number): TypedValue {
  const fits = typeof value === 'number' && Number.isFinite(Math.fround(value)) === Number.isFinite(value);
  return typed('float', fits ? Math.fround(value) : value);
}

/** The Java type that a value is sent as: the recorded type if the value fits it, or else the type that it implies. */
export function javaTypeOf(value: BodyValue, recorded?: WireType): JavaType | undefined {
  if (recorded !== undefined && getOwn(FITS, recorded)?.(value)) return recorded as JavaType;
  if (typeof value === 'bigint') return 'long';
  if (typeof value !== 'number') return undefined;
  if (!Number.isSafeInteger(value) || Object.is(value, -0)) return 'double';
  return isSignedInteger(value, 32) ? 'int' : 'long';
}

/** Converts a Java long to a number if that is exact, and otherwise leaves it a bigint. */
export const narrowLong = (value: bigint): number | bigint =>
  Number.isSafeInteger(Number(value)) ? Number(value) : value;

/** Collects the wire types that cannot be inferred from the values themselves. */
export class WireTypeRecorder {
  table: Record<string, WireType> | undefined;

  record(key: string, value: BodyValue, type: WireType | undefined): void {
    if (type === undefined || type === javaTypeOf(value)) return;
    this.table ??= {};
    setOwn(this.table, key, type);
  }

  /** Checks a value that a user gave, records its type and returns it as a receiver will see it. */
  normalize(place: 'property' | 'entry', key: string, input: unknown, known?: WireType): BodyValue {
    const given = input instanceof TypedValue ? input.value : input;
    const type = input instanceof TypedValue ? input.type : known;
    const problem = problemWith(given, type, place);
    if (problem !== undefined) throw invalidArgument(`The ${place} ${quote(key)} ${problem}.`);
    if (isBytes(given)) return new Uint8Array(given);
    const value = typeof given === 'bigint' ? narrowLong(given) : (given as PropertyValue);
    this.record(key, value, type ?? (typeof given === 'bigint' ? 'long' : undefined));
    return value;
  }
}

function problemWith(value: unknown, type: WireType | undefined, place: 'property' | 'entry'): string | undefined {
  if (typeof value === 'string') return value.isWellFormed() ? undefined : 'holds half of a surrogate pair';
  if (typeof value === 'bigint')
    return FITS.long(value) || type?.includes(':') ? undefined : 'does not fit a Java long';
  if (value === null || typeof value === 'number' || typeof value === 'boolean') return undefined;
  if (place === 'entry' && isBytes(value)) return undefined;
  const allowed = `a string, number, bigint, boolean${place === 'entry' ? ', Uint8Array' : ''} or null`;
  return `must be ${allowed}, but is ${describeValue(value)}`;
}
