import { JmsError } from '../../index.js';
import { isObject } from '../../support/objects.js';
import type { Queryable } from '../queryable.js';
import type { OrmAdapter } from './adapter.js';
import { ORM_ADAPTERS } from './adapters.js';

/**
 * COMMIT has to evaluate a cursor WITH HOLD, and this one fails. So no code can commit the transaction until the
 * cursor is closed. `random()` keeps the planner from evaluating it early.
 */
const COMMIT_GUARD = `DECLARE jmskit_guard CURSOR WITH HOLD FOR
  SELECT ('This transaction belongs to jmskit, which commits it when your code returns.' || left('', random()::integer))::integer`;

const endedError = (cause: unknown) =>
  new JmsError(
    'TRANSACTION_ROLLED_BACK',
    "The handler's transaction has failed or been ended. Let errors through, and neither commit nor roll back.",
    { cause },
  );

/** An ORM's client or transaction, as a `Queryable`. */
export class OrmDatabase implements Queryable {
  readonly adapter: OrmAdapter<object>;
  /** The ORM's own object. */
  readonly client: object;

  /** Returns undefined for a value that belongs to no known ORM. */
  static of(value: unknown): OrmDatabase | undefined {
    if (!isObject(value) && typeof value !== 'function') return undefined;
    const adapter = ORM_ADAPTERS.find((each) => each.recognizes(value));
    return adapter && new OrmDatabase(adapter, value);
  }

  private constructor(adapter: OrmAdapter<object>, client: object) {
    this.adapter = adapter;
    this.client = client;
  }

  get isTransaction(): boolean {
    return this.adapter.isTransaction(this.client);
  }

  get driver(): Queryable | undefined {
    return this.adapter.driverOf?.(this.client);
  }

  async query(text: string, values: unknown[] = []): Promise<{ readonly rows: readonly unknown[] }> {
    return { rows: await this.adapter.query(this.client, text, values) };
  }

  /** Knex resolves a transaction whose user has rolled it back, which must not pass for a commit. */
  async transaction<T>(work: (transaction: OrmDatabase) => Promise<T>): Promise<T> {
    const outcome = await this.adapter.transaction(this.client, async (transaction) => ({
      result: await work(new OrmDatabase(this.adapter, transaction)),
    }));
    if (!isObject(outcome) || !('result' in outcome)) throw endedError(undefined);
    return outcome.result;
  }

  /** Gives `work` the ORM's own transaction, in which the ORM makes an inner one a savepoint. */
  async lend<T>(work: (transaction: object) => T | Promise<T>): Promise<T> {
    await this.query(COMMIT_GUARD);
    const result = await work(this.client);
    await this.query('CLOSE jmskit_guard').catch((cause: unknown) => {
      throw endedError(cause);
    });
    return result;
  }
}
