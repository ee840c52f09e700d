import { DOMParser, Node, type Document, type Element } from '@xmldom/xmldom';
import { reasonOf } from '../support/errors.js';
import { getOwn, setOwn } from '../support/objects.js';
import { printable, truncate } from '../support/text.js';
import { bodyTooDeep, MAX_XML_DEPTH } from './xml-limits.js';
import { conversionError } from './body-text.js';

type Content = string | { [name: string]: Content | Content[] };

/** The name and the content of a document's root element. */
export function readXml(xml: string, arrays: ReadonlySet<string>): [name: string, content: Content] {
  const root = parse(xml).documentElement as Element;
  return [root.tagName, contentOf(root, arrays, 1)];
}

function parse(xml: string): Document {
  if (hasDoctype(xml)) throw conversionError('The XML has a DOCTYPE. Those are refused, because entities are off.');
  let problem: string | undefined;
  const parser = new DOMParser({
    // The default follows XML 1.1, which would turn U+0085 and U+2028 into line feeds.
    normalizeLineEndings: (source) => source.replace(/\r\n?/g, '\n'),
    // The parser repairs the mistakes that it only warns of, so warnings are treated as errors. The exception is the
    // one warning that a well-formed document can cause.
    onError(_level, message) {
      if (message.startsWith('Unicode replacement character')) return;
      problem ??= message;
      throw new Error(message);
    },
  });
  try {
    return parser.parseFromString(xml, 'application/xml');
  } catch (cause) {
    throw conversionError(`The body is not valid XML: ${printable(truncate(problem ?? reasonOf(cause), 200))}`, cause);
  }
}

/** Looks for a DOCTYPE after the comments and processing instructions that may precede it. */
function hasDoctype(xml: string): boolean {
  for (let at = xml.indexOf('<'); at !== -1;) {
    const closing = xml.startsWith('<?', at) ? '?>' : xml.startsWith('<!--', at) ? '-->' : undefined;
    if (closing === undefined) return xml.startsWith('<!', at);
    const end = xml.indexOf(closing, at + 2);
    at = end === -1 ? end : xml.indexOf('<', end);
  }
  return false;
}

function contentOf(element: Element, arrays: ReadonlySet<string>, depth: number): Content {
  if (depth > MAX_XML_DEPTH) throw bodyTooDeep();
  const content: Exclude<Content, string> = {};
  for (const { name, value } of element.attributes) content[`@${name}`] = value;
  let text = '';
  let hasElements = false;
  for (let child = element.firstChild; child !== null; child = child.nextSibling) {
    if (child.nodeType === Node.TEXT_NODE || child.nodeType === Node.CDATA_SECTION_NODE) text += child.nodeValue ?? '';
    if (child.nodeType !== Node.ELEMENT_NODE) continue;
    hasElements = true;
    const value = contentOf(child as Element, arrays, depth + 1);
    const earlier = getOwn(content, child.nodeName);
    if (Array.isArray(earlier)) earlier.push(value);
    else if (earlier !== undefined) setOwn(content, child.nodeName, [earlier, value]);
    else setOwn(content, child.nodeName, arrays.has(child.nodeName) ? [value] : value);
  }
  if (!hasElements && element.attributes.length === 0) return text;
  // White space between elements is indentation.
  if ((hasElements ? text.trim() : text) !== '') content['#text'] = text;
  return content;
}
