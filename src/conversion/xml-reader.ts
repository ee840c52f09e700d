import { DOMParser } from '@xmldom/xmldom';
import { reasonOf } from '../support/errors.js';
import { XML_WEIGHTS } from '../support/heap-budget.js';
import { printable, truncate } from '../support/text.js';
import { conversionError } from './body-text.js';
import { checkFitsHeap } from './size-limit.js';
import { ContentCollector, type Content } from './xml-content.js';

/** The name and the content of a document's root element. */
export function readXml(xml: string, arrays: ReadonlySet<string>): [name: string, content: Content] {
  if (hasDoctype(xml)) throw conversionError('The XML has a DOCTYPE. Those are refused, because entities are off.');
  checkFitsHeap(xml, XML_WEIGHTS);
  const collector = new ContentCollector(arrays);
  let problem: string | undefined;
  const parser = new DOMParser({
    domHandler: collector.handlerClass,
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
    parser.parseFromString(xml, 'application/xml');
    return collector.root as [string, Content];
  } catch (cause) {
    if (collector.refusal !== undefined) throw collector.refusal;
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
