export type * from '../base/workflows.js'
