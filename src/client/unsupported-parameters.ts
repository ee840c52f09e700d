import { invalidArgument, type JmsError } from '../support/errors.js';
import { didYouMean } from '../support/suggestions.js';
import { quote } from '../support/text.js';
import type { Scheme } from './schemes.js';

export interface UnsupportedParameter {
  readonly name: string;
  /** An unencoded `&` in a password makes the rest of it look like a parameter, so such a name is not shown. */
  readonly mayBeSecret: boolean;
}

const ALTERNATIVES: readonly (readonly [RegExp, string])[] = [
  [
    /(?:key|trust)Store|storeType|keyAlias|enabledProtocols|CipherSuites|contextProtocol/i,
    "use the option 'tls', with PEM or PKCS #12 files",
  ],
  [/prefetchPolicy|consumerWindowSize/, "use a listener's option 'prefetch'"],
  [/redeliveryPolicy/, "use a listener's option 'retry'"],
  [/consumerMaxRate/, "use a listener's option 'rateLimit'"],
  [/(?:call|callFailover|request|close|connectResponse)Timeout/, "use the option 'timeout' of each call"],
  [/startupMaxReconnectAttempts|initialConnectAttempts/, "use the option 'reconnect: { retryFirstConnection: true }'"],
  [/failoverAttempts/, "use 'reconnectAttempts', which counts rounds of all hosts"],
  [/warnAfterReconnectAttempts/, "listen for the event 'reconnectFailed'"],
  [/priorityBackup|priorityURIs/, 'put the preferred host first, which holds until its connection is lost'],
  [/(?:use|force)AsyncSend/, 'start several sends before awaiting them'],
  [/(?:queue|topic)Prefix/, "use the option 'destinationResolver'"],
  [/trace(?:Frames|Bytes)?$/, 'set NODE_DEBUG=jmskit'],
];

const alternativeTo = (name: string) => ALTERNATIVES.find(([pattern]) => pattern.test(name))?.[1];

/** One error for all the parameters of a URL that cannot be applied. It shows no value. */
export function unsupportedParametersError(parameters: readonly UnsupportedParameter[], scheme: Scheme): JmsError {
  const names = [...new Set(parameters.flatMap(({ name, mayBeSecret }) => (mayBeSecret ? [] : [name])))];
  const sentences: string[] = [];
  if (names.length > 0) {
    const list = `${names.length === 1 ? 'parameter' : 'parameters'} ${names.map(quote).join(', ')}`;
    const misspelt = names.filter((name) => alternativeTo(name) === undefined);
    const suggestions = new Set(misspelt.map((name) => didYouMean(name, Object.keys(scheme.parameters))));
    sentences.push(
      `The broker URL has the unsupported ${list}. It may have: ${supportedBy(scheme)}.${[...suggestions].join('')}`,
    );
  }
  for (const alternative of new Set(names.flatMap((name) => alternativeTo(name) ?? []))) {
    const replaced = names.filter((name) => alternativeTo(name) === alternative);
    sentences.push(`In place of ${replaced.map(quote).join(', ')}, ${alternative}.`);
  }
  if (parameters.some(({ mayBeSecret }) => mayBeSecret)) {
    const problem = 'The broker URL has a malformed parameter, which is not shown as it may be a part of a password.';
    sentences.push(`${problem} Percent-encode special characters in a password.`);
  }
  return invalidArgument(sentences.join(' '));
}

/** Describes the parameters that a scheme takes, for an error. */
function supportedBy({ parameters, hasJavaParameters }: Scheme): string {
  const java = hasJavaParameters ? ["and the Java clients' parameters that docs/urls.md lists"] : [];
  return [...Object.keys(parameters), ...java].join(', ') || 'none';
}
