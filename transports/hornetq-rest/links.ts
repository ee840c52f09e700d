/** A response from the server. */
export interface Reply {
  readonly status: number;
  /** The headers, by name in lower case. */
  readonly headers: Readonly<Record<string, unknown>>;
  readonly body: Buffer;
}

const LINK = /<([^>]*)>((?:\s*;\s*[\w*-]+\s*=\s*(?:"[^"]*"|[^;,\s]*))*)/g;

/**
 * The path of a link, from a `msg-*` header or the `Link` header. The link's origin is dropped, so that credentials and
 * messages never go to another host. The path must start with `beneath`, which excludes links that a sender has put in
 * a message.
 */
export function linkIn({ headers }: Pick<Reply, 'headers'>, relation: string, beneath = '/'): string | undefined {
  const text = (name: string) => (typeof headers[name] === 'string' ? headers[name] : '');
  const inLinkHeader = Array.from(text('link').matchAll(LINK)).flatMap(([, url = '', parameters = '']) =>
    /;\s*rel\s*=\s*"?([\w-]+)/i.exec(parameters)?.[1] === relation ? [url] : [],
  );
  const own = text(relation === 'location' ? relation : `msg-${relation}`).split(', ');
  return [...own, ...inLinkHeader].map(pathOf).find((path) => path.startsWith(beneath) && !/\/\.\.(?:\/|$)/.test(path));
}

/** `URL` is not used, because it would escape the braces of a link template. */
const pathOf = (url: string) => url.trim().replace(/^[a-z][a-z\d+.-]*:\/\/[^/?#]*|[?#].*/gi, '');
