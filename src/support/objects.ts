export const isObject = (value: unknown): value is Record<PropertyKey, unknown> =>
  typeof value === 'object' && value !== null;

/** True for an object literal, false for an array, a Map or any other built-in collection. */
export const isRecord = (value: unknown): value is Record<string, unknown> =>
  Object.prototype.toString.call(value) === '[object Object]';

/** Sets a key that came from outside, where plain assignment to `__proto__` would be swallowed. */
export function setOwn<T>(target: Record<string, T>, key: string, value: T): void {
  if (key !== '__proto__') target[key] = value;
  else Object.defineProperty(target, key, { value, enumerable: true, writable: true, configurable: true });
}

export function getOwn<T>(source: Readonly<Record<string, T>> | undefined, key: string): T | undefined {
  return source !== undefined && Object.hasOwn(source, key) ? source[key] : undefined;
}

/** Copies the keys that do not hold undefined. Code that runs for each message uses this, because a spread is far slower. */
export function assignDefined<T extends object>(target: T, source: Partial<T> | undefined): T {
  for (const key in source) {
    const value = source[key];
    if (value !== undefined) target[key] = value;
  }
  return target;
}

/** A copy without the keys that hold undefined, so that spreading it overrides nothing by accident. */
export const defined = <T extends object>(source: T | undefined): T => assignDefined({} as T, source);

export type Mutable<T> = { -readonly [Key in keyof T]: T[Key] };
