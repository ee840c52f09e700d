import type { OrderedSender } from '../../forwarding/ordered-sender.js';
import { JmsError, type Session } from '../../index.js';
import { hasCode, ignore, reasonOf } from '../../support/errors.js';
import { destinationOf, messageOf, type Row } from './store.js';

/** From this length on, a group is quicker in one transaction than with a confirmation for each message. */
const LONG_GROUP = 8;

/**
 * `refused` counts towards parking. `cut` was on its way, with others, when the connection ended. `stalled` got no
 * answer, as from a queue that is full.
 */
export interface Failure {
  readonly row: Row;
  readonly kind: 'refused' | 'cut' | 'stalled';
  readonly error: unknown;
}

export interface Outcome {
  readonly published: readonly Row[];
  readonly failures: readonly Failure[];
}

/** Publishes one batch. A message of a group is sent only when the broker has the one before it. */
export class Publication {
  readonly #published: Row[] = [];
  readonly #failures: Failure[] = [];
  readonly #session: Session;
  readonly #sender: OrderedSender;
  readonly #mayGoOn: () => boolean;

  constructor(session: Session, sender: OrderedSender, mayGoOn: () => boolean) {
    this.#session = session;
    this.#sender = sender;
    this.#mayGoOn = () => mayGoOn() && session.isOpen;
  }

  /** `rows` are in order within each group. What it does not get to is neither published nor failed. */
  async run(rows: readonly Row[]): Promise<Outcome> {
    const chains = chainsOf(rows);
    const fresh = chains.filter(([first]) => first?.attempts === 0);
    const canTransact = this.#sender.connection.capabilities.transactions !== 'refused';
    const isLong = ({ length }: Row[]) => canTransact && length >= LONG_GROUP;
    await Promise.all([
      ...fresh.filter((chain) => !isLong(chain)).map((chain) => this.#inTurn(chain)),
      this.#together(fresh.filter(isLong)),
    ]);
    // One that has failed before goes alone, in case it is what ends the connection.
    for (const chain of chains.filter(([first]) => first?.attempts)) {
      const isStalled = ({ kind, row }: Failure) => kind === 'stalled' && row.destination === chain[0]?.destination;
      if (!this.#failures.some(isStalled)) await this.#inTurn(chain, true);
    }
    return { published: this.#published, failures: this.#failures };
  }

  async #inTurn(chain: readonly Row[], isAlone = false): Promise<void> {
    for (const row of chain) if (!this.#mayGoOn() || !(await this.#send(row, isAlone))) return;
  }

  /** Where that fails, each group finds its own obstacle. */
  async #together(chains: readonly Row[][]): Promise<void> {
    const rows = chains.flat();
    if (rows.length === 0 || !this.#mayGoOn()) return;
    const send = async () =>
      this.#sender.sendInTransaction(rows.map((row) => ({ destination: destinationOf(row), message: read(row) })));
    const { failure } = (await send().catch(ignore)) ?? { failure: { error: undefined } };
    if (failure === undefined) this.#published.push(...rows);
    else if (this.#session.isOpen) await Promise.all(chains.map((chain) => this.#inTurn(chain)));
    else for (const row of rows) this.#failures.push({ row, kind: 'cut', error: failure.error });
  }

  async #send(row: Row, isAlone: boolean): Promise<boolean> {
    try {
      await this.#session.createProducer(destinationOf(row)).send(read(row));
      this.#published.push(row);
      return true;
    } catch (error) {
      const isCut = hasCode(error, 'CONNECTION_LOST', 'CONNECTION_FAILED', 'CLOSED') || !this.#session.isOpen;
      const isStalled = hasCode(error, 'TIMEOUT', 'LIMIT_EXCEEDED');
      this.#failures.push({ row, error, kind: isStalled ? 'stalled' : isCut && !isAlone ? 'cut' : 'refused' });
      return false;
    }
  }
}

/** A message without a group is a chain by itself. */
function chainsOf(rows: readonly Row[]): Row[][] {
  const chains = new Map<string | Row, Row[]>();
  for (const row of rows) {
    const key = row.group_key ?? row;
    if (!chains.get(key)?.push(row)) chains.set(key, [row]);
  }
  return [...chains.values()];
}

function read(row: Row) {
  try {
    return messageOf(row);
  } catch (cause) {
    throw new JmsError('CONVERSION_FAILED', `Row ${row.id} of the outbox holds no message: ${reasonOf(cause)}`, {
      cause,
    });
  }
}
