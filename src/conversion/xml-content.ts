// This file uses an internal option of xmldom, `domHandler`. Its own handler builds a tree of the whole document, which
// takes a hundred times the memory of the text, and shows its depth only when it is complete.
import { DOMParser, type Element } from '@xmldom/xmldom';
import { noop } from '../support/errors.js';
import { getOwn, setOwn } from '../support/objects.js';
import { conversionError } from './body-text.js';
import { MAX_XML_DEPTH, bodyTooDeep } from './xml-limits.js';

export type Content = string | Fields;

interface Fields {
  [name: string]: Content | Content[];
}

interface OpenElement {
  readonly fields: Fields;
  text: string;
  hasElements: boolean;
}

interface DomHandler {
  currentElement: Element;
  startElement(namespace: unknown, localName: unknown, name: unknown, attributes: { readonly length: number }): void;
  endElement(): void;
  characters(text: string, start: number, length: number): void;
}

const MAX_ATTRIBUTES = 10_000;

const { domHandler: TreeHandler } = new DOMParser() as unknown as { domHandler: new (options: unknown) => DomHandler };

/** Collects a document's content while it is parsed. */
export class ContentCollector {
  root: [name: string, content: Content] | undefined;
  /** The limit that the document has passed. The parser hides an error of its handler behind its own. */
  refusal: Error | undefined;
  readonly #arrays: ReadonlySet<string>;
  readonly #open: OpenElement[] = [];

  constructor(arrays: ReadonlySet<string>) {
    this.#arrays = arrays;
  }

  /** The value of the parser's option `domHandler`. The tree keeps only the open elements, to check their names. */
  get handlerClass(): unknown {
    return handlerFor(this);
  }

  open(attributeCount: number): void {
    if (this.#open.length >= MAX_XML_DEPTH) this.refusal ??= bodyTooDeep();
    if (attributeCount > MAX_ATTRIBUTES)
      this.refusal ??= conversionError(`An element of the XML has more than ${MAX_ATTRIBUTES} attributes.`);
    if (this.refusal !== undefined) throw this.refusal;
    this.#open.push({ fields: {}, text: '', hasElements: false });
  }

  addText(text: string): void {
    const element = this.#open.at(-1);
    if (element !== undefined) element.text += text;
  }

  close({ tagName, attributes }: Element): void {
    const content = contentOf(this.#open.pop() as OpenElement, [...attributes]);
    const parent = this.#open.at(-1);
    if (parent === undefined) {
      this.root = [tagName, content];
      return;
    }
    parent.hasElements = true;
    const earlier = getOwn(parent.fields, tagName);
    if (Array.isArray(earlier)) earlier.push(content);
    else if (earlier !== undefined) setOwn(parent.fields, tagName, [earlier, content]);
    else setOwn(parent.fields, tagName, this.#arrays.has(tagName) ? [content] : content);
  }
}

function contentOf(
  { fields, text, hasElements }: OpenElement,
  attributes: readonly { readonly name: string; readonly value: string }[],
): Content {
  if (!hasElements && attributes.length === 0) return text;
  const named = attributes.map(({ name, value }) => [`@${name}`, value] as const);
  const content: Fields = named.length === 0 ? fields : { ...Object.fromEntries(named), ...fields };
  // White space between elements is indentation.
  if ((hasElements ? text.trim() : text) !== '') content['#text'] = text;
  return content;
}

class CollectingHandler extends TreeHandler {
  readonly #collector: ContentCollector;

  constructor(options: unknown, collector: ContentCollector) {
    super(options);
    this.#collector = collector;
  }

  override startElement(...parameters: Parameters<DomHandler['startElement']>): void {
    this.#collector.open(parameters[3].length);
    super.startElement(...parameters);
  }

  override endElement(): void {
    const element = this.currentElement;
    super.endElement();
    this.#collector.close(element);
    if (element.parentNode !== element.ownerDocument) element.parentNode?.removeChild(element);
  }

  override characters(text: string, start: number, length: number): void {
    this.#collector.addText(text.slice(start, start + length));
  }

  readonly comment = noop;
  readonly processingInstruction = noop;
}

/** The parser calls `new` on this, with its options alone. */
const handlerFor = (collector: ContentCollector) =>
  function createHandler(options: unknown) {
    return new CollectingHandler(options, collector);
  };
