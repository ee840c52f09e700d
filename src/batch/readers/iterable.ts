import { JmsError } from '../../index.js';
import { reasonOf } from '../../support/errors.js';
import { isObject } from '../../support/objects.js';
import { checkValue, is } from '../../support/options.js';
import { NonRetryableStepError } from '../failure.js';
import type { ItemSource, Page, Reader } from '../steps/api.js';

type Items<Item> = AsyncIterable<Item> | Iterable<Item>;

const isIterable = (value: unknown) => isObject(value) && (Symbol.asyncIterator in value || Symbol.iterator in value);
const isReader = <Item>(source: ItemSource<Item>): source is Reader<Item> => is.objectWith('pages').test(source);
/** Detects a generator or a stream, which can be read only once and would seem empty the second time. */
const isOneShot = (items: object) => 'next' in items || 'pipe' in items || 'getReader' in items;

const consumed = new WeakSet<object>();

const sourceRule = is.rule(
  'an iterable, a function that returns one, or a reader such as csvReader() returns',
  (value) => isIterable(value) || is.function.test(value) || is.objectWith('pages').test(value),
);

export function readerOf<Item>(source: ItemSource<Item>): Reader<Item> {
  checkValue('The source of chunkStep()', source, sourceRule);
  if (isReader(source)) return source;
  return {
    async *pages({ position, size }, context) {
      const items = typeof source === 'function' ? source(context) : source;
      checkValue("What a step's source returns", items, is.rule('an iterable', isIterable));
      if (consumed.has(items))
        throw new NonRetryableStepError(
          "The step's source has been read before. Pass a function that makes a new one.",
        );
      if (isOneShot(items)) consumed.add(items);
      try {
        yield* pagesOf(items, (position as number | undefined) ?? 0, size);
      } catch (cause) {
        throw items === source && isOneShot(items) ? new NonRetryableStepError(reasonOf(cause), { cause }) : cause;
      }
    },
  };
}

/** The position is the number of items read. */
async function* pagesOf<Item>(source: Items<Item>, committed: number, size: number): AsyncGenerator<Page<Item>> {
  let items = [] as Item[];
  let position = 0;
  for await (const item of source) {
    position++;
    if (position <= committed) continue;
    items.push(item);
    if (items.length < size) continue;
    yield { items, position };
    items = [];
  }
  if (position < committed)
    throw new JmsError(
      'ILLEGAL_STATE',
      `The source has ${position} items, but ${committed} were committed before the restart.`,
    );
  if (items.length > 0) yield { items, position };
}
