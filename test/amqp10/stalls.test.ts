import { describeActivemqStalls } from './activemq-stalls.js';

describeActivemqStalls();
