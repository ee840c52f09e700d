import { isObject } from './objects.js';

/**
 * Makes `instanceof` accept the errors of another copy of jmskit. Next.js bundles one into each route and page, and a
 * listener would otherwise retry a `NonRetryableError` that comes from a copy other than its own.
 */
export function brandErrorClass(errorClass: { readonly prototype: object }, name: string): void {
  const brand = Symbol.for(`jmskit.${name}`);
  Object.defineProperty(errorClass.prototype, brand, { value: true });
  Object.defineProperty(errorClass, Symbol.hasInstance, {
    value(this: object, value: unknown): boolean {
      // A subclass inherits this function, and gets the usual check.
      if (this !== errorClass) return Function.prototype[Symbol.hasInstance].call(this, value);
      return isObject(value) && brand in value;
    },
  });
}
