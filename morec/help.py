"""The short help of `morec train`. A test checks that each flag in it exists."""

TRAIN_HELP = """\
usage: morec train DATA... [OPTIONS]

Learn a controller from logged data, and judge it without touching the real system.
The same command again resumes a run.

examples:
  morec train hopper-medium-v2
  morec train logs/ --time time --state room --context outside --action valve \\
      --target room=wanted --max-move valve=15 --integral

the data:
  DATA                       a task's name, a Minari id, an HDF5 or .npz file, or tables
  --task NAME                the file's task where its name does not tell, or `none`
  --env ID                   a gymnasium environment to score the policy in
  --reference-returns LO HI  the returns that score 0 and 100
  --offline                  never download

the columns of a table (`morec inspect DATA` suggests them):
  --state COL...             measured, and influenced by the actions
  --action COL...            set by the controller
  --context COL...           measured, but not controlled
  --target COL=VALUE...      set points: each a number, or the column that logs it
  --weight COL=W...          the targets' weights; each error counts in its logged size
  --band COL=LOW:HIGH...     states to keep inside limits
  --cost EXPRESSION          what to lower, such as 'price*kW'
  --reward COL               or else the column to maximise
  --time COL, --date COL     the time, and the date if it has a column of its own
  --episode COL              a label that changes between episodes
  --terminal COL             1 where an episode ended for good
  --truncated COL            1 where an episode was cut short
  --missing VALUE...         words or numbers that mean "no reading"
  --discrete COL...          actions that take only their logged levels
  --late COL...              actions or the reward, if logged in the row that they led to
  --hold COL...              columns that are logged only when they change

the controller:
  --max-move COL=STEP...     the largest change of an action in one control step
  --min-dwell COL=ROWS...    the fewest rows for which a discrete action keeps a level
  --integral                 remove a steady offset from the targets
  --ends trip|success        what a terminal row means; by default from the rewards
  --action-low X...          the lowest allowed actions; by default the lowest logged
  --action-high X...         the highest allowed actions
  --history N                readings that the policy sees; 1 unless it has a memory
  --step N                   logged rows per control step; by default from the data

the method:
  --recipe default|paper     candidates and a judge, or Algorithm 1 as printed
  --algo mopo|mobile         the uncertainty penalty (mopo)
  --budget smoke|quick|paper seconds, minutes (the default), or the paper's tables
  --minutes M                size the run to about this time on this machine
  --no-filter                the same run without the dynamics reward
  --plain                    MOPO or MOBILE as published
  --seed N                   fixes every random choice (0)

the run:
  --out FOLDER               by default under runs/
  --reuse RUN                take the fitted parts of another run on the same data
  --start-from RUN           carry on from another run, on any rows of the same system
  --device NAME              any torch device (cpu)
  --json                     print the result as JSON
  --help-all                 list every setting, such as --sac.epochs
"""
