import { logIgnored } from '../support/debug.js';

/**
 * Like `Promise.all`, but it throws the first failure only after every task has settled, so that no work is still
 * running when the caller moves on. `onFailure` is called at the first failure. Later failures go to the debug log,
 * where `action` names the work.
 */
export async function awaitAll(
  tasks: readonly Promise<unknown>[],
  action: string,
  onFailure?: () => void,
): Promise<void> {
  try {
    await Promise.all(tasks);
  } catch (error) {
    onFailure?.();
    for (const result of await Promise.allSettled(tasks)) {
      if (result.status === 'rejected' && result.reason !== error) logIgnored(action, result.reason);
    }
    throw error;
  }
}
