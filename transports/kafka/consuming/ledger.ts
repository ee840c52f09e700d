/** What a group stores for a partition. Everything before `offset` is settled. */
export interface Progress {
  readonly offset: number;
  readonly metadata: string;
}

/** Neighbouring offsets that are alike: settled, or delivered so many times. */
interface Run {
  readonly end: number;
  readonly state: number;
}

const SETTLED = -1;
/** Brokers take 4,096 characters. What is left out is delivered again. */
const MAX_METADATA = 4_000;

/**
 * The metadata tells what became of the records from the offset on, so it is a stored format: `jmskit1@<offset>`,
 * then runs of `<length>s` for settled ones and `<length>t<times>` for those that were tried so many times.
 */
const markFor = (offset: number) => `jmskit1@${offset}`;

function runsIn({ offset, metadata }: Progress): Run[] {
  const [mark, ...words] = metadata.split(' ');
  const matches = words.map((word) => /^(\d{1,15})(?:s|t(\d{1,9}))$/.exec(word));
  if (mark !== markFor(offset) || matches.includes(null)) return [];
  let end = offset;
  return matches.map((match) => ({ end: (end += Number(match?.[1])), state: Number(match?.[2] ?? SETTLED) }));
}

/** Which records of one partition are settled. They are reached in order, and settled in any. */
export class Ledger {
  /** The first offset that has not been reached. */
  position: number;
  /** Whether there is anything new to store. */
  isDirty = false;
  /** The offsets that are reached and not settled, in order, with how often each was tried before. */
  readonly #open = new Map<number, number>();
  /** What an earlier consumer knew of the offsets ahead, the nearest last. */
  readonly #ahead: Run[];

  constructor(progress: Progress) {
    this.position = progress.offset;
    this.#ahead = runsIn(progress).reverse();
  }

  get isSettled(): boolean {
    return this.#open.size === 0;
  }

  /** Counts everything up to `offset` as settled, unless it is open. Returns how often it was tried, if it is still to do. */
  reach(offset: number): number | undefined {
    while ((this.#ahead.at(-1)?.end ?? Infinity) <= offset) this.#ahead.pop();
    const state = this.#ahead.at(-1)?.state ?? 0;
    this.position = offset + 1;
    this.isDirty = true;
    return state === SETTLED ? undefined : state;
  }

  /** For the offset just reached, or one that is open already. */
  keepOpen(offset: number, tries: number): void {
    this.#open.set(offset, tries);
    this.isDirty = true;
  }

  settle(offset: number): void {
    this.#open.delete(offset);
    this.isDirty = true;
  }

  /** `settling` are counted as settled. */
  progress(settling?: ReadonlySet<number>): Progress {
    const runs: Run[] = [];
    const extend = (end: number, state: number) => {
      if (end <= (runs.at(-1)?.end ?? -1)) return;
      if (runs.at(-1)?.state === state) runs.pop();
      runs.push({ end, state });
    };
    for (const [offset, tries] of this.#open) {
      if (settling?.has(offset)) continue;
      extend(offset, SETTLED);
      extend(offset + 1, tries);
    }
    extend(this.position, SETTLED);
    for (const { end, state } of this.#ahead.toReversed()) extend(end, state);
    if (runs.at(-1)?.state === 0) runs.pop();

    const offset = (runs.shift() as Run).end;
    let metadata = runs.length > 0 ? markFor(offset) : '';
    let start = offset;
    for (const { end, state } of runs) {
      if (metadata.length > MAX_METADATA) break;
      metadata += ` ${end - start}${state === SETTLED ? 's' : `t${state}`}`;
      start = end;
    }
    return { offset, metadata };
  }
}
