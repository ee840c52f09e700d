/** The maximum length of a segment between two `%`. This limit bounds the work for each character of the value. */
const MAX_SEGMENT_LENGTH = 4096;

/** A part of a pattern without `%`, as the code points to match in sequence. Null stands for `_`. */
type Segment = readonly (string | null)[];

/**
 * Compiles a LIKE pattern. The matcher reads each character of the value once and never backtracks:
 * the earliest match of each segment between two `%` is always as good as a later one.
 */
export function compileLike(
  pattern: string,
  escape: string | undefined,
  fail: (problem: string) => never,
): (value: string) => boolean {
  const [first = [], ...middle] = splitIntoSegments(pattern, escape, fail);
  const last = middle.pop();
  if (middle.some((segment) => segment.length > MAX_SEGMENT_LENGTH)) {
    fail(`a pattern may have at most ${MAX_SEGMENT_LENGTH} characters between two %`);
  }
  const searches = middle.filter((segment) => segment.length > 0).map(compileSearch);
  return (value) => {
    const characters = Array.from(value);
    if (last === undefined) return characters.length === first.length && matchesAt(first, characters, 0);
    const end = characters.length - last.length;
    if (end < first.length || !matchesAt(first, characters, 0) || !matchesAt(last, characters, end)) return false;
    let from = first.length;
    for (const search of searches) {
      from = search(characters, from, end);
      if (from === -1) return false;
    }
    return true;
  };
}

function splitIntoSegments(pattern: string, escape: string | undefined, fail: (problem: string) => never): Segment[] {
  let segment: (string | null)[] = [];
  const segments = [segment];
  let escaped = false;
  for (const character of pattern) {
    if (escaped) {
      segment.push(character);
      escaped = false;
    } else if (character === escape) escaped = true;
    else if (character === '%') {
      segment = [];
      segments.push(segment);
    } else segment.push(character === '_' ? null : character);
  }
  if (escaped) fail('the pattern ends with its escape character');
  return segments;
}

const matchesAt = (segment: Segment, characters: readonly string[], start: number): boolean =>
  segment.every((expected, offset) => expected === null || expected === characters[start + offset]);

/** Uses the shift-and algorithm: bit i of the state is set if the segment's first i + 1 characters match here. */
function compileSearch(segment: Segment): (characters: readonly string[], from: number, end: number) => number {
  const masks = new Map<string | null, bigint>();
  segment.forEach((expected, index) => masks.set(expected, (masks.get(expected) ?? 0n) | (1n << BigInt(index))));
  const wildcardMask = masks.get(null) ?? 0n;
  const complete = 1n << BigInt(segment.length - 1);
  return (characters, from, end) => {
    let state = 0n;
    for (let at = from; at < end; at++) {
      state = ((state << 1n) | 1n) & ((masks.get(characters[at] ?? '') ?? 0n) | wildcardMask);
      if (state >= complete) return at + 1;
    }
    return -1;
  };
}
