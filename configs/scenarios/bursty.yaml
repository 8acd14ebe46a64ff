# For the JCSMC-Queue ids: bursts above a user's uplink rate, and a battery that recharges at 40% of the peak power.
queue:
  arrival_mbps: 120
  burst_share: 0.4
  burst_slots: 8
  buffer_mbit: 1.2
  recharge_w: 0.4
  battery_j: 0.01
  backlog_cost: 0.02
  drop_cost: 0.5
