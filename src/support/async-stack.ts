/** Enough frames for the shutdown hooks of a framework between a caller and jmskit. */
const MAX_FRAMES = 200;

/**
 * The names of the functions on the current stack, followed by those of the async functions that await its result.
 * V8 finds the latter by following the chain of promises, and stops at a promise that has more than one subscriber.
 */
export function namesOnAsyncStack(): string[] {
  const previous = Object.getOwnPropertyDescriptor(Error, 'prepareStackTrace');
  const { stackTraceLimit } = Error;
  const toNames = (_error: Error, frames: NodeJS.CallSite[]) => frames.map((frame) => frame.getFunctionName() ?? '');
  // Unlike an assignment, Reflect.set() does not throw where the built-in objects are frozen.
  Reflect.set(Error, 'prepareStackTrace', toNames);
  Reflect.set(Error, 'stackTraceLimit', MAX_FRAMES);
  try {
    const stack: unknown = new Error().stack;
    return Array.isArray(stack) ? (stack as string[]) : [];
  } finally {
    Reflect.set(Error, 'stackTraceLimit', stackTraceLimit);
    if (previous === undefined) Reflect.deleteProperty(Error, 'prepareStackTrace');
    else Reflect.defineProperty(Error, 'prepareStackTrace', previous);
  }
}
