import type { Health, Jms } from '../index.js';
import { checkValue, is } from '../support/options.js';

/**
 * A health indicator for `@nestjs/terminus`. Inject it by its class for the default broker, or construct it with the
 * client of a named one.
 */
export class JmsHealthIndicator {
  readonly #jms: Pick<Jms, 'health'>;

  constructor(jms: Pick<Jms, 'health'>) {
    checkValue('The argument of new JmsHealthIndicator()', jms, is.objectWith('health'));
    this.#jms = jms;
  }

  /** The result of `jms.health()` under `key`, by default `jms`. Terminus answers 503 if its status is `down`. */
  async isHealthy<Key extends string = 'jms'>(key = 'jms' as Key): Promise<Record<Key, Health>> {
    return { [key]: await this.#jms.health() } as Record<Key, Health>;
  }
}
