import { invalidArgument } from '../support/errors.js';
import { assignDefined, getOwn } from '../support/objects.js';
import { readJavaParameter, type JavaSettings } from './java-parameters.js';
import type { Address, ParameterType, Scheme } from './schemes.js';
import type { UnsupportedParameter } from './unsupported-parameters.js';

/** The two queries that apply to a host. Its own overrides the one after the parenthesis of a list. */
export interface Queries {
  readonly own: string;
  readonly shared: string;
}

export interface HostParameters {
  /** The options for the scheme's transport. */
  readonly parameters: Address['parameters'];
  readonly java: JavaSettings;
  readonly unsupported: readonly UnsupportedParameter[];
}

const PARAMETER_NAME = /^[a-z][\w.-]*$/i;
const NESTED_PREFIX = /^(?:failover\.)?nested\./;

export function readParameters(scheme: Scheme, { own, shared }: Queries): HostParameters {
  const parameters: Record<string, number | boolean | string> = {};
  const java: JavaSettings = {};
  const unsupported: UnsupportedParameter[] = [];

  /** Returns whether the parameter has a meaning. */
  function apply(name: string, text: string, mayBeJava: boolean): boolean {
    const type = getOwn(scheme.parameters, name);
    if (type !== undefined) {
      parameters[name] = parameterValue(name, text, type);
      return true;
    }
    const settings = mayBeJava ? readJavaParameter(name, text) : undefined;
    if (settings === undefined || !Object.keys(transportOptionsOf(settings)).every((key) => key in scheme.parameters))
      return false;
    if (settings.secure !== undefined && !scheme.isJavaOnly) return false;
    assignDefined(java, settings);
    return true;
  }

  function read(query: string, mayBeJava: boolean): void {
    let followsPassword = false;
    for (const [written, text] of new URLSearchParams(query)) {
      const name = mayBeJava ? written.replace(NESTED_PREFIX, '') : written;
      const mayBeSecret = !PARAMETER_NAME.test(written) || (followsPassword && text === '');
      if (!apply(name, text, mayBeJava)) unsupported.push({ name: written, mayBeSecret });
      followsPassword ||= /password$/i.test(name);
    }
  }

  read(shared, true);
  read(own, scheme.hasJavaParameters ?? false);
  return { parameters: { ...transportOptionsOf(java), ...parameters }, java, unsupported };
}

function transportOptionsOf({ vhost, pingInterval, heartbeat = pingInterval }: JavaSettings): Address['parameters'] {
  return { ...(vhost !== undefined && { vhost }), ...(heartbeat !== undefined && { heartbeat }) };
}

function parameterValue(name: string, text: string, type: ParameterType): number | boolean | string {
  if (type === 'text') return text;
  if (type === 'number') {
    if (/^\d{1,9}$/.test(text)) return Number(text);
    throw invalidArgument(`The URL parameter '${name}' must be a whole number.`);
  }
  const words = type === 'boolean' ? ['true', 'false'] : type;
  if (!words.includes(text)) throw invalidArgument(`The URL parameter '${name}' must be ${words.join(' or ')}.`);
  return type === 'boolean' ? text === 'true' : text;
}
