export { OpenWorkflow } from 'openworkflow'
export { BackendPostgres } from 'openworkflow/postgres'
