// A transport with a CommonJS driver imports this file first, because the driver's own error would name no remedy.
import { missingBannerError } from '../support/bundling.js';
import requireBuiltIn from '../support/require-built-in.cjs';

try {
  requireBuiltIn();
} catch (error) {
  throw missingBannerError("The broker's driver", error) ?? error;
}
