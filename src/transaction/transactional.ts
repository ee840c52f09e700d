import { runInTransaction } from './scope.js';
import type { TransactionOptions } from '../session/api.js';
import { TRANSACTION_RULES } from '../session/option-rules.js';
import { invalidArgument } from '../support/errors.js';
import { checkOptions } from '../support/options.js';

type AsyncMethod = (this: never, ...parameters: never[]) => Promise<unknown>;

/** A method decorator under both the standard convention and `experimentalDecorators`. */
export interface TransactionalDecorator {
  <Method extends AsyncMethod>(method: Method, context: ClassMethodDecoratorContext<never>): Method;
  <Method extends AsyncMethod>(
    prototype: object,
    name: string | symbol,
    descriptor: TypedPropertyDescriptor<Method>,
  ): void;
}

/**
 * Runs an async method in a transaction, as `jms.transaction()` does. The transaction begins with the first call to a
 * template, and is on that template's client.
 */
export function Transactional(options: TransactionOptions = {}): TransactionalDecorator {
  checkOptions('@Transactional()', options, TRANSACTION_RULES);
  const wrap = (method: unknown) => {
    if (typeof method !== 'function') throw invalidArgument('@Transactional() goes on a method.');
    return function (this: unknown, ...parameters: unknown[]) {
      return runInTransaction(undefined, options, () => method.apply(this, parameters) as unknown);
    };
  };
  const decorate = (
    target: unknown,
    context: ClassMethodDecoratorContext | string | symbol,
    descriptor?: PropertyDescriptor,
  ) => {
    if (typeof context === 'object') return wrap((context.kind as string) === 'method' ? target : undefined);
    return { ...descriptor, value: wrap(descriptor?.value) };
  };
  return decorate as TransactionalDecorator;
}
