import { destinationRule, type Destination } from '../message/destination.js';
import { invalidArgument } from '../support/errors.js';
import { isObject } from '../support/objects.js';
import { checkValue } from '../support/options.js';
import type { BatchContext, BatchListenerOptions, ListenerContext, ListenerOptions, MessageHandler } from './api.js';
import { checkListenerOptions, type AnyListenerOptions } from './option-rules.js';

/** A method decorator under both the standard convention and `experimentalDecorators`. */
export interface ListenerDecorator<Payload, Context = ListenerContext> {
  <This>(
    method: (this: This, payload: Payload, context: Context) => unknown,
    context: ClassMethodDecoratorContext<This>,
  ): void;
  <Method extends (payload: Payload, context: Context) => unknown>(
    prototype: object,
    name: string | symbol,
    descriptor: TypedPropertyDescriptor<Method>,
  ): void;
}

export interface DeclaredListener {
  readonly destination: Destination | string;
  readonly options: AnyListenerOptions | undefined;
  readonly handler: MessageHandler;
}

interface Declaration extends Omit<DeclaredListener, 'handler'> {
  readonly name: string | symbol;
  /** The function as it was decorated. */
  readonly method: unknown;
  /** Finds the method to call, which may be an override. */
  readonly get: (instance: object) => unknown;
}

/** Standard decorators see instances, and experimental ones see prototypes. */
const declarationsByHolder = new WeakMap<object, Declaration[]>();

const inThisProcess = { isDecoratorUsed: false, isAnyRegistered: false };

/** Whether the program has decorated methods, and has given none of them to any client. */
export const hasUnregisteredListeners = (): boolean => inThisProcess.isDecoratorUsed && !inThisProcess.isAnyRegistered;

function declare(holder: object, declaration: Declaration): void {
  declarationsByHolder.set(holder, [...(declarationsByHolder.get(holder) ?? []), declaration]);
}

/** Makes a method the handler of a destination's messages, in batches. */
export function JmsListener<Payload = never>(
  destination: Destination<unknown, Payload> | string,
  options: BatchListenerOptions<Payload>,
): ListenerDecorator<Payload[], BatchContext>;
/**
 * Makes a method the handler of a destination's messages, once its object is passed to `jms.register()`.
 * A subclass inherits the listener; decorating the override replaces it.
 */
export function JmsListener<Payload = never>(
  destination: Destination<unknown, Payload> | string,
  options?: ListenerOptions<Payload>,
): ListenerDecorator<Payload>;
export function JmsListener(
  destination: Destination | string,
  options?: AnyListenerOptions,
): ListenerDecorator<never, never> {
  if (isObject(destination) && 'destination' in destination)
    throw invalidArgument(
      "@JmsListener() takes the destination first, as in @JmsListener('orders', { concurrency: 4 }).",
    );
  checkValue('The destination of @JmsListener()', destination, destinationRule);
  checkListenerOptions('@JmsListener()', options);
  inThisProcess.isDecoratorUsed = true;
  const misplaced = () => invalidArgument('@JmsListener() goes on an instance method.');

  return (target: object, context: ClassMethodDecoratorContext | string | symbol, descriptor?: PropertyDescriptor) => {
    if (typeof context === 'object') {
      if ((context.kind as string) !== 'method' || context.static) throw misplaced();
      const { name, access } = context;
      context.addInitializer(function () {
        declare(this as object, {
          destination,
          options,
          name,
          method: target,
          get: (instance) => access.get(instance),
        });
      });
    } else {
      const method: unknown = descriptor?.value;
      if (typeof target === 'function' || typeof method !== 'function') throw misplaced();
      declare(target, {
        destination,
        options,
        name: context,
        method,
        get: (instance) => Reflect.get(instance, context) as unknown,
      });
    }
  };
}

/** Whether `jms.register()` would find a `@JmsListener` method on it. Dependency-injection containers can use this to discover listeners. */
export const hasJmsListeners = (candidate: unknown): candidate is object =>
  isObject(candidate) && chainOf(candidate).some((holder) => declarationsByHolder.has(holder));

/** The names of the methods that are listeners on an object. */
export function listenerMethodsOf(instance: object): (string | symbol)[] {
  const declarations = chainOf(instance).flatMap((holder) => declarationsByHolder.get(holder) ?? []);
  return [...new Set(declarations.map(({ name }) => name))];
}

/** The object and its prototypes, the most remote first. */
function chainOf(instance: object): object[] {
  const chain: object[] = [];
  for (let holder: unknown = instance; isObject(holder); holder = Object.getPrototypeOf(holder)) chain.unshift(holder);
  return chain;
}

/** The listeners that an object's class and its superclasses declare, bound to the object. */
export function declaredListeners(instance: object): DeclaredListener[] {
  inThisProcess.isAnyRegistered = true;
  const chain = chainOf(instance);
  // The declarations of superclasses come first, both on prototypes and, with standard decorators, on the instance.
  const all = chain.flatMap((holder) =>
    (declarationsByHolder.get(holder) ?? []).map((declared) => ({ ...declared, holder })),
  );

  const isReplaced = ({ name, method, holder }: (typeof all)[number], index: number) => {
    const later = all.slice(index + 1).filter((other) => other.name === name);
    if (holder !== instance) return later.some((other) => other.holder !== holder);
    // A later declaration of another function is a subclass's, unless a decorator in between wrapped this one.
    const isUnwrapped = chain.some((holder) => Object.getOwnPropertyDescriptor(holder, name)?.value === method);
    return isUnwrapped && later.some((other) => other.method !== method);
  };

  const className = (instance.constructor as { name?: string } | undefined)?.name ?? '';
  return all
    .filter((declared, index) => !isReplaced(declared, index))
    .map(({ destination, options, name, get }) => ({
      destination,
      options: { ...options, name: options?.name ?? `${className}.${String(name)}` },
      handler: (payload, context) => (get(instance) as MessageHandler).call(instance, payload, context),
    }));
}
