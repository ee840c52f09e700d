import { JmsError, type JmsErrorCode } from '../../index.js';
import { hasCode } from '../../support/errors.js';
import { isRecord } from '../../support/objects.js';
import { printable, truncate } from '../../support/text.js';
import type { ManagementHttp } from '../../transport/management.js';

/** An MBean's name, and some of its attributes. */
export type Bean = Readonly<Record<string, unknown>> & { readonly mbean: string };

const codeOf = (status: unknown, reason: string): JmsErrorCode =>
  status === 404
    ? 'NOT_FOUND'
    : status === 403
      ? 'NOT_AUTHORIZED'
      : /in use/i.test(reason)
        ? 'IN_USE'
        : 'BROKER_REFUSED';

/** A client for Jolokia, which offers JMX over HTTP. */
export function jolokia(http: ManagementHttp) {
  async function send(request: object): Promise<unknown> {
    const response = await http('POST', '/', request);
    if (!isRecord(response))
      throw new JmsError('CONNECTION_FAILED', "That is not Jolokia's answer. Check 'managementUrl'.");
    if (response.status === 200) return response.value;
    const reason = printable(truncate(String(response.error), 500));
    const advice = response.status === 403 ? " Allow it in the broker's jolokia-access.xml." : '';
    throw new JmsError(codeOf(response.status, reason), `Jolokia refused: ${reason}.${advice}`);
  }

  return {
    /** `operation` has to include the signature if the operation is overloaded. */
    exec: (mbean: string, operation: string, ...parameters: readonly unknown[]) =>
      send({ type: 'exec', mbean, operation, arguments: parameters }),

    /** Reads every MBean that the pattern matches. An attribute that an MBean lacks is left out. */
    read: async (pattern: string, attribute: readonly string[]): Promise<Bean[]> => {
      const found = await send({ type: 'read', mbean: pattern, attribute }).catch((error: unknown) =>
        hasCode(error, 'NOT_FOUND') ? {} : Promise.reject(error),
      );
      return Object.entries(found as Record<string, object>).map(([mbean, values]) => ({ ...values, mbean }));
    },
  };
}
