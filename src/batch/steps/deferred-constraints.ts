import { IN_FAILED_TRANSACTION, sqlStateOf, type Queryable } from '../../database/client.js';
import { logIgnored } from '../../support/debug.js';
import { isObject } from '../../support/objects.js';

const violations = new WeakSet<object>();

/** Whether `checkDeferredConstraints()` threw this error. */
export const isDeferredViolation = (error: unknown): boolean => isObject(error) && violations.has(error);

/** Throws what the commit would throw, while the items to blame can still be found. The constraints stay deferred. */
export async function checkDeferredConstraints(db: Queryable): Promise<void> {
  try {
    await db.query('SAVEPOINT jmskit_check');
    await db.query('SET CONSTRAINTS ALL IMMEDIATE');
    await db.query('ROLLBACK TO jmskit_check');
    await db.query('RELEASE jmskit_check');
  } catch (error) {
    // The writer has swallowed a failure. That is no item's fault, and the next statement fails the step.
    if (sqlStateOf(error) === IN_FAILED_TRANSACTION) {
      logIgnored('checking deferred constraints', error);
      return;
    }
    if (isObject(error)) violations.add(error);
    throw error;
  }
}
