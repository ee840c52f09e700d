// The keys are those of @nestjs/common/constants, which is the same in Nest 11 and 12 but no part of its public API.

export type Method = (...parameters: unknown[]) => unknown;

/** The functions that reflect-metadata, which Nest loads, adds to `Reflect`. */
interface MetadataApi {
  getMetadata(key: string, target: object, property?: string | symbol): unknown;
  defineMetadata(key: string, value: unknown, target: object, property: string): void;
}

export const metadata = (): MetadataApi => Reflect;

/** The pipes in a decorator of the first parameter, as in `@Payload(ParseIntPipe)`. */
export function payloadPipesOf(instance: object, name: string | symbol): unknown[] {
  const parameters = (metadata().getMetadata('__routeArguments__', instance.constructor, name) ?? {}) as Record<
    string,
    { readonly index: number; readonly pipes?: readonly unknown[] }
  >;
  return Object.values(parameters).flatMap(({ index, pipes = [] }) => (index === 0 ? pipes : []));
}

/** What the decorators of a method and of its class name. */
export function enhancersOf(instance: object, name: string | symbol, method: Method) {
  const listed = (key: string) =>
    [instance.constructor, method].flatMap((target) => (metadata().getMetadata(key, target) ?? []) as unknown[]);
  return {
    guards: listed('__guards__'),
    pipes: [...listed('__pipes__'), ...payloadPipesOf(instance, name)],
    interceptors: listed('__interceptors__'),
    filters: listed('__exceptionFilters__'),
  };
}
