import { CALL_RULES } from '../support/deadline.js';
import { is, type Rules } from '../support/options.js';
import type { ConnectionOptions } from './api.js';

export const CONNECTION_RULES: Rules<ConnectionOptions> = { anonymous: is.boolean, ...CALL_RULES };
