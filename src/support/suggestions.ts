import { quote } from './text.js';

/** A longer text is no misspelt name, and comparing it would take long. */
const MAX_LENGTH = 200;

/** How many characters have to be added, removed, replaced or swapped with a neighbour to make one text of the other. */
function editDistance(from: string, to: string): number {
  const rows = [Array.from({ length: to.length + 1 }, (_, column) => column)];
  const at = (row: number, column: number) => rows[row]?.[column] ?? Infinity;
  for (let row = 1; row <= from.length; row++) {
    const current = [row];
    rows.push(current);
    for (let column = 1; column <= to.length; column++) {
      const replaced = at(row - 1, column - 1) + (from[row - 1] === to[column - 1] ? 0 : 1);
      const isSwap = from[row - 1] === to[column - 2] && from[row - 2] === to[column - 1];
      const swapped = isSwap ? at(row - 2, column - 2) + 1 : Infinity;
      current.push(Math.min(replaced, swapped, at(row - 1, column) + 1, at(row, column - 1) + 1));
    }
  }
  return at(from.length, to.length);
}

/** The known name that `given` most likely stands for: one with a few other letters, or one that is part of it. */
export function nearestName(given: string, known: readonly string[]): string | undefined {
  if (given.length > MAX_LENGTH) return undefined;
  const wanted = given.toLowerCase();
  const scored = known.map((name) => {
    const candidate = name.toLowerCase();
    const distance = editDistance(wanted, candidate);
    const shorter = Math.min(wanted.length, candidate.length);
    const isMisspelt = distance <= Math.max(1, Math.floor(Math.max(wanted.length, candidate.length) * 0.45));
    const isPart = shorter >= 4 && (wanted.includes(candidate) || candidate.includes(wanted));
    return { name, distance, isNear: (isMisspelt && distance < shorter) || isPart };
  });
  return scored.filter(({ isNear }) => isNear).sort((one, other) => one.distance - other.distance)[0]?.name;
}

/** A sentence with a leading space that names the nearest known name, or nothing if none is near. */
export function didYouMean(given: string, known: readonly string[]): string {
  const nearest = nearestName(given, known);
  return nearest === undefined ? '' : ` Did you mean ${quote(nearest)}?`;
}
