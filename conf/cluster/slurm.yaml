name: slurm  # workers as SLURM jobs
workers: 4            # the most at a time
minimum: null         # scale down as far as this when idle; null: keep them all
cores: 1              # workers in each job
memory: 4GB           # for each worker
walltime: "01:00:00"  # of each job, as [days-]hh:mm:ss; workers retire before it, and are replaced
queue: null           # the queue or partition
account: null         # the account to charge
interface: null       # the network to use, such as ib0
prologue: []          # shell lines to run first, such as "module load python"
directives: []        # more options for each job, such as "--constraint=skylake" or, for PBS, "-l place=scatter"
tls: true             # encrypt and authenticate, with certificates made for the run
timeout: 3600         # the seconds to wait while there is no worker
