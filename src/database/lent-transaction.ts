// The application's code gets the client of jmskit's transaction, but must not end that transaction. A COMMIT would
// store half of a handler's work together with the record that the message is done.
import { JmsError } from '../index.js';
import { noop } from '../support/errors.js';
import { isObject } from '../support/objects.js';
import type { Queryable } from './client.js';
import { controllingStatements, type Statement } from './transaction-control.js';

const SAVEPOINT = 'jmskit_inner';

type Method = (...parameters: unknown[]) => unknown;

/**
 * Gives `work` a client on which an inner transaction is a savepoint. The client is valid only until `work` settles,
 * because a later query would run in whichever transaction uses the connection next.
 */
export async function lendTransaction<T>(client: Queryable, work: (db: Queryable) => T | Promise<T>): Promise<T> {
  const loan = new TransactionLoan(client);
  try {
    const result = await work(loan.client);
    loan.throwIfRolledBack();
    return result;
  } finally {
    loan.end();
  }
}

class TransactionLoan {
  /** Has every member of the real client, because handlers may use any of their driver's methods. */
  readonly client: Queryable;
  readonly #real: Queryable;
  #depth = 0;
  #isBeginning = false;
  /** The inner transactions that wait for a turn, each with the depth at which it may begin. */
  readonly #waiting: { readonly depth: number; readonly begin: () => void }[] = [];
  #isRolledBack = false;
  #hasEnded = false;

  constructor(real: Queryable) {
    this.#real = real;
    const replacements = new Map<PropertyKey, Method>([
      ['query', (...parameters) => this.#call('query', parameters)],
      ['release', noop],
      ...('exec' in real ? this.#pgliteMethods() : []),
    ]);
    this.client = new Proxy(real, {
      get(target, key) {
        const member: unknown = replacements.get(key) ?? Reflect.get(target, key);
        return typeof member === 'function' && key !== 'constructor' ? (member as Method).bind(target) : member;
      },
    });
  }

  throwIfRolledBack(): void {
    if (!this.#isRolledBack) return;
    const problem = 'The code returned, but it had asked to roll back a transaction that it had not begun.';
    throw new JmsError('TRANSACTION_ROLLED_BACK', `${problem} Nothing is committed. Throw an error to roll back.`);
  }

  end(): void {
    this.#hasEnded = true;
    for (const { begin } of this.#waiting.splice(0)) begin();
  }

  #pgliteMethods(): [string, Method][] {
    return [
      ['exec', (...parameters) => this.#call('exec', parameters)],
      ['sql', (...parameters) => this.#call('sql', parameters)],
      ['rollback', () => this.#rollBack()],
      ['transaction', (work) => this.#inSavepoint(work as Method)],
    ];
  }

  /** pg's `query` takes a text or an object with one, and a callback in place of its promise. */
  #call(method: 'query' | 'exec' | 'sql', parameters: readonly unknown[]): unknown {
    const statements = controllingStatements(textOf(parameters[0]));
    if (statements === undefined && !this.#hasEnded)
      return (Reflect.get(this.#real, method) as Method).apply(this.#real, [...parameters]);
    const outcome = this.#runEach(statements ?? []).then((results) =>
      results.length === 1 && method !== 'exec' ? results[0] : results,
    );
    const callback = parameters.at(-1);
    if (typeof callback !== 'function') return outcome;
    outcome.then((result) => (callback as Method)(null, result), callback as Method);
    return undefined;
  }

  async #runEach(statements: readonly Statement[]): Promise<unknown[]> {
    this.#throwIfEnded();
    const results = [];
    for (const statement of statements) {
      this.#throwIfEnded();
      results.push(await this.#run(statement));
      if (statement.control !== undefined && statement.chains) await this.#begin();
    }
    return results;
  }

  #run({ text, control }: Statement): Promise<unknown> {
    if (control === undefined) return this.#real.query(text);
    if (control === 'begin') return this.#begin();
    if (control === 'rollback') return this.#rollBack();
    if (control === 'commit' && this.#depth > 0) return this.#commit();
    const problem = 'This transaction belongs to jmskit, which commits it when your code returns.';
    throw new JmsError('ILLEGAL_STATE', `${problem} Commit only a transaction that you have begun within it.`);
  }

  /**
   * A BEGIN that does not wait for the previous one, as under `Promise.all`, is not nested in it. It waits for its
   * turn, because the rollback of one savepoint would otherwise undo the work of the other.
   */
  #begin(): Promise<unknown> {
    if (!this.#isBeginning) return this.#openSavepoint();
    return new Promise((resolve) => {
      this.#waiting.push({ depth: this.#depth - 1, begin: () => resolve(this.#openSavepoint()) });
    });
  }

  async #openSavepoint(): Promise<unknown> {
    this.#throwIfEnded();
    this.#depth++;
    this.#isBeginning = true;
    try {
      return await this.#real.query(`SAVEPOINT ${SAVEPOINT}`);
    } catch (error) {
      this.#leaveSavepoint();
      throw error;
    } finally {
      this.#isBeginning = false;
    }
  }

  #leaveSavepoint(): void {
    this.#depth--;
    const next = this.#waiting.findIndex(({ depth }) => depth === this.#depth);
    if (next >= 0) this.#waiting.splice(next, 1)[0]?.begin();
  }

  #throwIfEnded(): void {
    if (this.#hasEnded) throw new JmsError('ILLEGAL_STATE', 'The transaction has ended. Await each query.');
  }

  /** After a failed statement this fails too, and the savepoint stays for the caller's ROLLBACK. */
  async #commit(): Promise<unknown> {
    const result = await this.#real.query(`RELEASE ${SAVEPOINT}`);
    this.#leaveSavepoint();
    return result;
  }

  /** A stray ROLLBACK does not throw, because that would hide the error that the caller is about to pass on. */
  async #rollBack(): Promise<unknown> {
    if (this.#depth === 0) {
      this.#isRolledBack = true;
      return { command: 'ROLLBACK', rows: [], fields: [] };
    }
    await this.#real.query(`ROLLBACK TO ${SAVEPOINT}`);
    this.#throwIfEnded();
    return this.#commit();
  }

  async #inSavepoint(work: Method): Promise<unknown> {
    await this.client.query('BEGIN');
    const depth = this.#depth;
    try {
      const result = await work(this.client);
      if (this.#depth === depth) await this.client.query('COMMIT');
      return result;
    } catch (error) {
      if (this.#depth === depth) await this.client.query('ROLLBACK');
      throw error;
    }
  }
}

/** The SQL of a text, of pg's query object, or of a template without values. */
function textOf(query: unknown): string {
  if (typeof query === 'string') return query;
  if (Array.isArray(query)) return query.length === 1 ? String(query[0]) : '';
  return isObject(query) && typeof query.text === 'string' ? query.text : '';
}
