import { AsyncLocalStorage } from 'node:async_hooks';
import type { CallOptions } from '../support/deadline.js';
import { ignoreError } from '../support/debug.js';
import { Deferred } from '../support/deferred.js';
import { JmsError } from '../support/errors.js';
import type { ConnectionSource } from '../connection/api.js';
import type { TransactionOptions } from '../session/api.js';
import { TransactionContext, type SessionHolder } from './transaction-context.js';

/** Called when a transaction begins, with a promise of its end. It throws if the client is closed. */
export type OnBegin = (ended: Promise<void>) => void;

/** One call of `jms.transaction`, of a `@Transactional` method or of a transacted handler. */
interface Scope {
  readonly parent: Scope | undefined;
  /** The source is undefined for a decorator, which applies to whichever client its method calls. */
  readonly source: ConnectionSource | undefined;
  readonly options: TransactionOptions;
  /** The transaction, if this scope began it. */
  owned?: TransactionContext;
  /** The transactions that calls within it have been part of. */
  readonly joined: Set<TransactionContext>;
  readonly ended: Deferred;
  isOver: boolean;
  hasFailed?: boolean;
}

// Node.js starts tracking asynchronous context only when the first scope runs.
const scopes = new AsyncLocalStorage<Scope | undefined>();

/** Runs work that outlives the current call, or is no part of it, without the current transaction. */
export const outsideTransactions = <T>(work: () => T): T =>
  scopes.getStore() === undefined ? work() : scopes.run(undefined, work);

/** The transaction that a call on `source` belongs to. It begins with the first such call. */
export function currentTransaction(source: ConnectionSource, onBegin: OnBegin): TransactionContext | undefined {
  const enclosing: Scope[] = [];
  for (let scope = scopes.getStore(); scope !== undefined; scope = scope.parent) {
    if ((scope.source ?? source) !== source) continue;
    enclosing.push(scope);
    if (scope.options.propagation === 'new') break;
  }
  const owner = enclosing.at(-1);
  if (owner === undefined) return undefined;
  if (owner.isOver) {
    throw new JmsError(
      'ILLEGAL_STATE',
      "The transaction has ended. Await this call in it, or start another with propagation: 'new'.",
    );
  }
  if (owner.owned === undefined) onBegin(owner.ended.promise);
  owner.owned ??= new TransactionContext(source, openSession(source, limitsOf(owner)));
  const transaction = owner.owned;
  if (transaction.source !== source) {
    throw new JmsError(
      'ILLEGAL_STATE',
      'A transaction cannot span two clients. Give each its own, with jms.transaction().',
    );
  }
  for (const scope of enclosing) scope.joined.add(transaction);
  return transaction;
}

/** Commits what `work` has begun if it resolves, and rolls that back if it rejects. */
export async function runInTransaction<T>(
  source: ConnectionSource | undefined,
  options: TransactionOptions,
  work: () => T | Promise<T>,
): Promise<T> {
  const scope = newScope(source, options);
  try {
    const result = await runScope(scope, work);
    await (await scope.owned?.holder)?.session.commit(limitsOf(scope));
    scope.owned?.committed();
    return result;
  } finally {
    // Closing the session rolls back whatever was not committed.
    const holder = await scope.owned?.holder.catch(ignoreError('ending a transaction that never began'));
    await holder?.connection.close({ timeout: options.timeout });
    scope.ended.resolve();
  }
}

/** Lets the calls of `work` join a transaction that the caller ends. */
export function runWithin<T>(transaction: TransactionContext, work: () => T | Promise<T>): Promise<T> {
  return runScope({ ...newScope(transaction.source, { propagation: 'new' }), owned: transaction }, work);
}

function newScope(source: ConnectionSource | undefined, options: TransactionOptions): Scope {
  return {
    parent: stillOpen(scopes.getStore()),
    source,
    options,
    joined: new Set(),
    ended: new Deferred(),
    isOver: false,
  };
}

/** Skips scopes that have ended well, so a timer set in one may start a new transaction. A late call of a failed scope must not commit alone. */
const stillOpen = (scope: Scope | undefined): Scope | undefined =>
  scope?.isOver && !scope.hasFailed ? stillOpen(scope.parent) : scope;

async function runScope<T>(scope: Scope, work: () => T | Promise<T>): Promise<T> {
  const [outcome] = await Promise.allSettled([scopes.run(scope, async () => work())]);
  scope.isOver = true;
  scope.hasFailed = outcome.status === 'rejected';
  // Half of this scope's work must not be committed, even if an outer scope catches the error.
  if (outcome.status === 'rejected')
    for (const transaction of scope.joined) transaction.setRollbackOnly(outcome.reason);
  const rollbackCause = await scope.owned?.finish(scope.hasFailed);
  if (outcome.status === 'rejected') throw outcome.reason;
  if (rollbackCause !== undefined) throw rollbackCause;
  return outcome.value;
}

const limitsOf = ({ options: { timeout, signal } }: Scope): CallOptions => ({ timeout, signal });

async function openSession(source: ConnectionSource, limits: CallOptions): Promise<SessionHolder> {
  const connection = await outsideTransactions(() => source.createConnection({ anonymous: true, ...limits }));
  try {
    return { connection, session: await connection.createSession({ transacted: true, ...limits }) };
  } catch (error) {
    void connection.close();
    throw error;
  }
}
