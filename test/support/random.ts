import { createHash } from 'node:crypto';

/** The same numbers for the same seed. */
export function seeded(seed) {
  let count = 0;
  const below = (limit: number) => {
    const digest = createHash('sha256').update(`${seed} ${count}`).digest();
    count++;
    return digest.readUInt32BE() % limit;
  };
  const shuffle = (items) =>
    items
      .map((item) => [below(2 ** 30), item])
      .sort(([a], [b]) => a - b)
      .map(([, item]) => item);
  return { below, shuffle };
}
