import { isObject } from '../support/objects.js';
import { nearestName } from '../support/suggestions.js';
import { quote } from '../support/text.js';

const HOOKS = ['send', 'handle'];

/** The names of an object's methods, with those of its class. Getters are not called. */
function methodsOf(middleware: object): string[] {
  const names: string[] = [];
  for (let holder: unknown = middleware; isObject(holder); holder = Object.getPrototypeOf(holder)) {
    for (const [name, { value }] of Object.entries(Object.getOwnPropertyDescriptors(holder))) {
      if (typeof value === 'function') names.push(name);
    }
  }
  return names;
}

/** A sentence for each method of a middleware that looks like a hook which that middleware lacks. */
export function misspeltHooks(list: readonly unknown[]): string[] {
  return list.filter(isObject).flatMap((middleware) => {
    const lacking = HOOKS.filter((hook) => middleware[hook] === undefined);
    return methodsOf(middleware).flatMap((method) => {
      const hook = nearestName(method, lacking);
      if (hook === undefined) return [];
      return `A middleware has the method ${quote(method)}, which is no hook and is never called. Did you mean '${hook}'?`;
    });
  });
}
