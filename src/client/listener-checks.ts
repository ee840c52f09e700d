// These checks find the mistakes that show only in a client's listeners as a whole.
import type { ListenerSettings } from '../listener/settings.js';
import { haveSameSource } from '../listener/shared-consumer.js';
import { describeDestination } from '../message/destination.js';
import { JmsError } from '../support/errors.js';
import { mayBeRenamed } from '../support/minified-names.js';
import { didYouMean } from '../support/suggestions.js';
import { quote } from '../support/text.js';

const namesOf = (listeners: readonly ListenerSettings[]) =>
  listeners.flatMap(({ handlers }) => handlers.map(({ name }) => name));

/** A listener whose class a build has renamed would lose its overrides, and so could consume the wrong queue. */
export function refuseRenamedListeners(listeners: readonly ListenerSettings[], configured: readonly string[]): void {
  const names = namesOf(listeners);
  for (const wanted of configured.filter((name) => !names.includes(name))) {
    const renamed = names.find((name) => !configured.includes(name) && isRenamedFrom(name, wanted));
    if (renamed === undefined) continue;
    const problem = `The option 'listeners' names ${quote(wanted)}, but that listener seems to be ${quote(renamed)} now, because a bundler or minifier has renamed its class.`;
    const advice = `Write @JmsListener(…, { name: ${quote(wanted)} }), or keep class names, as with esbuild's --keep-names.`;
    throw new JmsError('ILLEGAL_STATE', `${problem} It is not started without its overrides. ${advice}`);
  }
}

/** Both names have the form `Class.method`. A minifier renames a private method too. */
function isRenamedFrom(name: string, original: string): boolean {
  const [, className, method] = /^([\w$]*)\.(#?[\w$]+)$/.exec(name) ?? [];
  const [, originalClass, originalMethod] = /^([A-Z][\w$]*)\.(#?[\w$]+)$/.exec(original) ?? [];
  if (className === undefined || originalClass === undefined) return false;
  if (method === originalMethod) return mayBeRenamed(className, originalClass);
  const isMinifiedPrivate = originalMethod?.startsWith('#') === true && /^#.{1,2}$/.test(method ?? '');
  return isMinifiedPrivate && (className === originalClass || mayBeRenamed(className, originalClass));
}

/** An unused name is no error, because its listener may still be added. */
export function unusedConfigurationWarnings(
  listeners: readonly ListenerSettings[],
  configured: readonly string[],
): string[] {
  const names = namesOf(listeners);
  const listed = names.map(quote).join(', ') || 'none';
  return configured
    .filter((name) => !names.includes(name))
    .map(
      (name) =>
        `The option 'listeners' names ${quote(name)}, but the listeners are: ${listed}.${didYouMean(name, names)}`,
    );
}

/** Listeners that compete for messages get them regardless of their schemas, and dead-letter each other's. */
export function competingSchemaWarnings(listeners: readonly ListenerSettings[]): string[] {
  const competing = listeners.filter(
    ({ destination, subscribing }) => destination.kind === 'queue' || subscribing.shared,
  );
  return competing.flatMap((listener, index) => {
    const rival = competing
      .slice(0, index)
      .find((other) => other.destination.schema !== listener.destination.schema && haveSameSource(other, listener));
    if (rival === undefined) return [];
    const problem = `The listeners ${quote(rival.name)} and ${quote(listener.name)} compete for the ${describeDestination(listener.destination)} with different schemas, so each gets messages that are meant for the other, and dead-letters those that its schema refuses.`;
    return `${problem} Give each handler a 'type', or a 'selector'.`;
  });
}
