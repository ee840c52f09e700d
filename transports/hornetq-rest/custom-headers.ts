import { invalidArgument, isRecord, toJmsError, withDeadline } from '../../src/transport/toolkit.js';
import type { RestServerOptions } from './options.js';

const isAllowed = (name: string, value: unknown) =>
  /^(?!content|link$)[\w.-]+$/i.test(name) && typeof value === 'string' && /^[ -~]*$/.test(value);

/** Evaluates the option `headers` for one request. The names in the result are in lower case. */
export async function resolveCustomHeaders(
  option: RestServerOptions['headers'] = {},
  signal: AbortSignal,
): Promise<Record<string, string>> {
  const what = "The function in the option 'headers'";
  const given: unknown =
    typeof option === 'function'
      ? await withDeadline(what, { signal }, async (deadline) => deadline.race(Promise.resolve(option()))).catch(
          (error: unknown) => Promise.reject(toJmsError(error, 'CONNECTION_FAILED', `${what} failed`)),
        )
      : option;
  if (!isRecord(given) || !Object.entries(given).every(([name, value]) => isAllowed(name, value))) {
    throw invalidArgument(
      "The option 'headers' must give HTTP headers, and no Content-* or Link: those would be stored.",
    );
  }
  return Object.fromEntries(Object.entries(given).map(([name, value]) => [name.toLowerCase(), value as string]));
}
