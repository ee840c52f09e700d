import { existsSync } from 'node:fs';
import path from 'node:path';
import { JmsError, isError } from './errors.js';
import ownFile from './own-file.cjs';

/** The import is renamed, because esbuild lets a bundled package declare `createRequire` too, as Nest does. */
const BANNER = `--banner:js="import { createRequire as requireFrom } from 'node:module'; const require = requireFrom(import.meta.url);"`;

/** Whether jmskit runs from a bundle. Some bundlers give each inlined file a path that does not exist. */
export const isBundled = (): boolean =>
  ownFile === undefined || !path.basename(ownFile).startsWith('own-file.') || !existsSync(ownFile);

/** Explains the failure of CommonJS code in an ES bundle that has no `require`. Returns undefined for any other error. */
export function missingBannerError(subject: string, cause: unknown): JmsError | undefined {
  if (!isError(cause) || !/^Dynamic require of .* is not supported/.test(cause.message)) return undefined;
  const problem = `${subject} needs require(), which this ES bundle does not define.`;
  return new JmsError('ILLEGAL_STATE', `${problem} Bundle with --format=cjs, or add esbuild's ${BANNER}`, { cause });
}
