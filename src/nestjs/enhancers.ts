// Nest calls guards, pipes, interceptors and exception filters "enhancers".
import type { ApplicationConfig, ExternalContextCreator, ModulesContainer } from '@nestjs/core';
import { JmsError, NonRetryableError } from '../index.js';
import { listenerMethodsOf } from '../listener/decorator.js';
import { isError, reasonOf } from '../support/errors.js';
import { isObject } from '../support/objects.js';
import { enhancersOf, metadata, payloadPipesOf, type Method } from './enhancer-metadata.js';

/** The metadata under which Nest finds the payload parameter. */
const PAYLOAD_PARAMETER = 'jmskit:payload-parameter';

/** Nest's number for a request body. A `ValidationPipe` skips parameters of a type that it does not know. */
const BODY = 3;

type NestModule = NonNullable<ReturnType<ModulesContainer['get']>>;

export interface NestServices {
  readonly modules: ModulesContainer;
  readonly contexts: ExternalContextCreator;
  readonly config: ApplicationConfig;
}

const methodsOf = (instance: object) =>
  listenerMethodsOf(instance).map((name) => ({
    name,
    title: `${instance.constructor.name}.${String(name)}`,
    method: Reflect.get(instance, name) as Method,
  }));

/** The warnings for the enhancers that will not run around these objects' listeners. */
export function ignoredEnhancerWarnings(
  listeners: readonly object[],
  option: boolean | undefined,
  { config }: NestServices,
): string[] {
  const warnings = listeners.flatMap((instance) =>
    methodsOf(instance).flatMap(({ name, title, method }) => {
      const found = enhancersOf(instance, name, method);
      const kinds = option
        ? []
        : (['guards', 'pipes', 'interceptors'] as const).filter((kind) => found[kind].length > 0);
      const ignored = `${title} has ${kinds.join(' and ')}, but they do not run, so its handler gets every message.`;
      const filters = `${title} has exception filters, which never apply to a listener. Use an interceptor, or the event listenerError.`;
      return [
        ...(kinds.length > 0 ? [`${ignored} Set JmsModule's option 'enhancers: true'.`] : []),
        ...(found.filters.length > 0 ? [filters] : []),
      ];
    }),
  );
  if (listeners.length === 0) return warnings;
  const scoped = [
    config.getGlobalRequestGuards(),
    config.getGlobalRequestPipes(),
    config.getGlobalRequestInterceptors(),
  ];
  const singletons = [config.getGlobalGuards(), config.getGlobalPipes(), config.getGlobalInterceptors()];
  if (option === undefined && [...singletons, ...scoped].flat().length > 0) {
    const problem = "The application's global guards, pipes and interceptors do not run around @JmsListener methods.";
    warnings.push(
      `${problem} Set JmsModule's option 'enhancers' to true to apply them, or to false to end this warning.`,
    );
  }
  if (option && scoped.flat().length > 0)
    warnings.push(
      'Global guards, pipes and interceptors that are request-scoped do not run around @JmsListener methods.',
    );
  return warnings;
}

/** An object that has the listeners of `instance`, each within its guards, interceptors and pipes. */
export function withEnhancers(instance: object, nest: NestServices): object {
  const [moduleKey = '', module] = [...nest.modules].find(([, each]) => holds(each, instance)) ?? [];
  // Nest 11 finds no module for a controller, and would then leave out every enhancer that is given as a class.
  const contexts = Object.create(nest.contexts, {
    getContextModuleKey: { value: () => moduleKey },
  }) as ExternalContextCreator;
  const enhanced = methodsOf(instance).map(({ name, title, method }) => {
    const { guards, pipes, interceptors } = enhancersOf(instance, name, method);
    refuseUncreated(title, [...guards, ...pipes, ...interceptors], module);
    return [name, { value: enhance(instance, String(name), method, contexts) }] as const;
  });
  return Object.create(instance, Object.fromEntries(enhanced)) as object;
}

const holds = ({ providers, controllers }: NestModule, instance: object): boolean =>
  [...providers.values(), ...controllers.values()].some((wrapper) => wrapper.instance === instance && !wrapper.isAlias);

/** Nest skips an enhancer of which it has no instance. It makes none for an object from `useFactory` or `useValue`. */
function refuseUncreated(title: string, enhancers: readonly unknown[], module: NestModule | undefined): void {
  const classes = enhancers.filter((enhancer) => typeof enhancer === 'function');
  const missing = classes.find((enhancer) => module?.injectables.has(enhancer) !== true);
  if (missing === undefined) return;
  const problem = `${title} uses ${missing.name}, of which Nest has made no instance, so it would not run.`;
  const advice = `Provide the listener by its class, or give the decorator an instance: new ${missing.name}().`;
  throw new JmsError('ILLEGAL_STATE', `${problem} ${advice}`);
}

/** Nest would pipe every parameter, so the payload passes the pipes in a step of its own, without the context. */
function enhance(instance: object, name: string, method: Method, contexts: ExternalContextCreator): Method {
  const create = (callback: Method, methodName: string, options: { guards: boolean; interceptors: boolean }) =>
    contexts.create(
      instance,
      standingFor(method, callback),
      methodName,
      PAYLOAD_PARAMETER,
      { exchangeKeyForValue: (_type, _data, parameters: unknown[]) => parameters[0] },
      undefined,
      undefined,
      { ...options, filters: false },
      'rpc',
    ) as Method;
  const parameter = { index: 0, pipes: payloadPipesOf(instance, name) };
  metadata().defineMetadata(PAYLOAD_PARAMETER, { [`${BODY}:0`]: parameter }, instance.constructor, name);
  const pipe = create((payload) => ({ payload }), name, { guards: false, interceptors: false });
  const reachedHandler = new WeakSet<object>();
  const invoke = async (given: unknown, context: unknown) => {
    const { payload } = (await pipe(given)) as { readonly payload: unknown };
    reachedHandler.add(context as object);
    return method.call(instance, payload, context);
  };
  // No parameter is declared under this name, so Nest passes both arguments on as they are.
  const guarded = create(invoke, `${name}:guarded`, { guards: true, interceptors: true });
  return async (payload, context) => {
    try {
      return await guarded(payload, context);
    } catch (error) {
      if (reachedHandler.has(context as object) || !isRefusal(error)) throw error;
      throw new NonRetryableError(`A guard, interceptor or pipe refused the message: ${refusalText(error)}`, {
        cause: error,
      });
    }
  };
}

/** Nest reads the decorators' metadata from the function that it calls, and from that function's prototypes. */
function standingFor(method: Method, callback: Method): Method {
  Object.setPrototypeOf(callback, method);
  return Object.defineProperty(callback, 'name', { value: method.name });
}

interface HttpError extends Error {
  getStatus(): number;
  getResponse(): unknown;
}

/** A denying guard and a failing `ValidationPipe` throw client errors, which another attempt would not cure. */
function isRefusal(error: unknown): error is HttpError {
  const status = isError(error) ? (error as Partial<HttpError>).getStatus?.() : undefined;
  return status !== undefined && status >= 400 && status < 500 && status !== 408 && status !== 429;
}

/** A `ValidationPipe` lists what is wrong only in the response. */
function refusalText(error: HttpError): string {
  const response = error.getResponse();
  return isObject(response) && Array.isArray(response.message) ? response.message.join('; ') : reasonOf(error);
}
