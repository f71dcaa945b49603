name: slurm  # workers as SLURM jobs
workers: 4            # the most solves at a time
minimum: null         # release idle jobs down to this many workers; null: release them only in a sweep's tail
cores: 1              # of each job, which runs cores / ranks workers; 1: those of one worker
ranks: 1              # the MPI ranks that each solve of your own solver runs on, within one job
memory: 4GB           # for each worker's solve, with all its ranks
walltime: "01:00:00"  # of each job, as [days-]hh:mm:ss; a bare number is seconds. Jobs that end are replaced
queue: null           # the queue or partition
account: null         # the account to charge
interface: null       # the network to use, such as ib0
prologue: []          # shell lines to run first, such as "module load python"
directives: []        # more options for each job, such as "--constraint=skylake" or, for PBS, "-l place=scatter"
tls: true             # encrypt and authenticate, with certificates made for the run
timeout: 3600         # the seconds to wait while there is no worker
