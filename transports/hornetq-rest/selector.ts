import { getOwn, selectorOverText, type SelectorField } from '../../src/transport/toolkit.js';
import { FIELD_HEADERS, encodeValue, storedNameOf } from './header-names.js';
import { headerFor } from './codec.js';
import type { Dialect } from './dialect.js';

/**
 * `POSTED` selects the messages that were posted over HTTP, which the server can render. `NOT_POSTED` selects the rest.
 */
export const POSTED = 'postedAsHttpMessage = TRUE';
export const NOT_POSTED = '(postedAsHttpMessage IS NULL OR postedAsHttpMessage = FALSE)';

const HEADERS_BY_JMS_NAME: Readonly<Record<string, string>> = {
  JMSMessageID: FIELD_HEADERS.messageId,
  JMSCorrelationID: FIELD_HEADERS.correlationId,
  JMSType: FIELD_HEADERS.type,
  JMSXGroupID: FIELD_HEADERS.groupId,
  JMSXGroupSeq: FIELD_HEADERS.groupSequence,
};

/** A name is looked for in jmskit's HTTP header first, and then in the native property that a Java sender would set. */
const fieldsOf = (name: string): SelectorField[] => [
  { name: storedNameOf(getOwn(HEADERS_BY_JMS_NAME, name) ?? headerFor(name)), encode: encodeValue },
  { name },
];

/** Translates a selector for the server. Returns a function that joins it with any further conditions. */
export function serverSelector(
  selector: string | undefined,
  dialect: Dialect,
): (...also: string[]) => string | undefined {
  const { broker, selectorDialect, isArtemis: convertsStrings } = dialect;
  // Neither HornetQ nor the old Artemis versions that have the REST interface know an unknown value.
  const own =
    selector === undefined
      ? []
      : [
          `(${selectorOverText(selector, { broker, convertsStrings, lacksUnknown: true, ...selectorDialect, fieldsOf })})`,
        ];
  return (...also) => {
    const conditions = [...own, ...also].join(' AND ');
    return conditions === '' ? undefined : `${convertsStrings ? 'convert_string_expressions:' : ''}${conditions}`;
  };
}
